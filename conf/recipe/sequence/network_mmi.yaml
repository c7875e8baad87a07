# MMI with steps small enough for a network.
_target_: adaptkit.training.SequenceTrainer
parameters: [emissions]
steps: 50
loss:
  _target_: adaptkit.losses.MMILoss
  scale: 1.0
  boost: 0.1
trainer:
  _target_: adaptkit.training.GradientTrainer
  optimizer:
    _target_: torch.optim.Adam
    _partial_: true
    lr: 0.0001
  epochs: 3
  patience: 1
  clip: 1.0
