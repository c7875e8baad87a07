# Fits model= to a new group of speakers. It is the default whenever train is given a model.
_target_: adaptkit.training.FurtherRecipe
# For mixtures:
weight: 10.0
iterations: 3
# For a network:
speeds: [0.9, 1.1]
degraded: 0
trainer:
  _target_: adaptkit.training.GradientTrainer
  optimizer:
    _target_: torch.optim.AdamW
    _partial_: true
    lr: 0.0005
    weight_decay: 0.1
    fused: true
  schedule: null
  epochs: 6
  patience: null
  clip: 1.0
  accumulate: 1
  mixed_precision: true
