# A network with a speaker space in the place of the mixtures. The slowest to train.
defaults:
  - sat@base
  - _self_
  - network: time_delay
  - sequence: null

_target_: adaptkit.training.HybridRecipe
base:
  speaker_adaptive: false
  sequence: null
  em:
    gaussians: 4
dimensions: 32
anonymous: 0.2
speeds: [0.9, 1.1]
augment: true
independent: false
trainer:
  _target_: adaptkit.training.GradientTrainer
  optimizer:
    _target_: torch.optim.AdamW
    _partial_: true
    lr: 0.005
    weight_decay: 0.1
    fused: true
  schedule: null
  epochs: 24
  patience: null
  clip: 1.0
  accumulate: 1
  mixed_precision: true
