# Gaussian mixtures trained speaker-adaptively. The best mixtures once adapted. Wants many speakers.
defaults:
  - gmm@base
  - sequence: mce
  - _self_

_target_: adaptkit.training.SATRecipe
context: null
em:
  _target_: adaptkit.training.EMTrainer
  algorithm: viterbi
  gaussians: 8
  silence_gaussians: 32
  frames_per_gaussian: null
  variance_floor: null
  updates: 3
speaker_adaptive: true
sequence:
  by_word:
    loss:
      competitors: 12
    trainer:
      epochs: 3
