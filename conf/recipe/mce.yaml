# Gaussian mixtures trained discriminatively. Fewer errors than gmm, at the same decoding cost.
defaults:
  - gmm@base
  - sequence: mce
  - _self_

_target_: adaptkit.training.MCERecipe
