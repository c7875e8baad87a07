# A network with a speaker space in the place of the mixtures. The slowest to train.
# Sizes that are null follow from the amount of speech.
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
filters: null
dimensions: null
anonymous: 0.2
speeds: [0.9, 1.1]
degraded: 0
augment: true
batch_size: null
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
# Follows the trainer above where there are over 500 words.
lattice_free:
  _target_: adaptkit.training.LatticeFreeTraining
  loss:
    _target_: adaptkit.losses.LatticeFreeMMILoss
    _partial_: true
    scale: 0.25
    cross_entropy: 0.05
  trainer:
    _target_: adaptkit.training.GradientTrainer
    optimizer:
      _target_: torch.optim.AdamW
      _partial_: true
      lr: 0.0015
      weight_decay: 0.1
      fused: true
    schedule: null
    epochs: 8
    patience: null
    clip: 1.0
    accumulate: 1
    mixed_precision: true
