# Gaussian mixtures by maximum likelihood. Quick, and needs little speech.
# Sizes and floors that are null follow from the amount of speech.
defaults:
  - durations: gamma
  - _self_

_target_: adaptkit.training.GMMRecipe
front_end:
  _target_: adaptkit.features.FrontEnd
  _partial_: true
  sample_rate: null
  kind: mfcc
  window_seconds: 0.025
  hop_seconds: 0.01
  num_filters: null
  low_hz: 60.0
  high_hz: null
  num_cepstra: null
  lpc_order: null
  energy: peak
  normalization: null
  prior_frames: 100
  floor_db: null
  deltas: 2
  level: null
  memory_seconds: 6.0
  look_ahead_seconds: 3.0
states: null
silences: [3]
tying:
  _target_: adaptkit.training.StateTying
  states: 2000
  min_frames: 100.0
  min_gain: 300.0
  backoff: null
  cross_word: null
context: null
covariance: diagonal
iterations: 5
em:
  _target_: adaptkit.training.EMTrainer
  algorithm: viterbi
  gaussians: 16
  silence_gaussians: 32
  frames_per_gaussian: null
  variance_floor: null
  updates: 3
adaptation:
  _target_: adaptkit.training.PriorTrainer
  episodes: null
  learning_rate: 0.1
