_target_: adaptkit.training.SequenceTrainer
parameters: [emissions]
steps: 50
loss:
  _target_: adaptkit.losses.MCELoss
  competitors: 4
  eta: 1.0
  gamma: 0.05
  boost: 0.5
  horizon: 400
  search: auto
trainer:
  _target_: adaptkit.training.GradientTrainer
  optimizer:
    _target_: torch.optim.AdamW
    _partial_: true
    lr: 0.06
    weight_decay: 0.1
  schedule:
    _target_: torch.optim.lr_scheduler.ExponentialLR
    _partial_: true
    gamma: 0.85
  epochs: 8
  patience: 2
  clip: null
  accumulate: 1
  variance_scaled: true
  mixed_precision: true
# Takes the place of the loss, the trainer and the parameters where there are over 500 words.
by_word:
  _target_: adaptkit.training.WordTraining
  parameters: [emissions.means, emissions.logits]
  loss:
    _target_: adaptkit.losses.WordMCELoss
    competitors: 24
    gamma: 0.25
    boost: 4.0
  trainer:
    _target_: adaptkit.training.GradientTrainer
    optimizer:
      _target_: torch.optim.AdamW
      _partial_: true
      lr: 0.03
      weight_decay: 1.0
    schedule:
      _target_: torch.optim.lr_scheduler.ExponentialLR
      _partial_: true
      gamma: 0.85
    epochs: 5
    patience: 2
    clip: null
    accumulate: 1
    variance_scaled: true
    mixed_precision: true
