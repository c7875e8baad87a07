# Adapt both the Gaussians and the durations, from the same labels.
_target_: adaptkit.adaptation.Chain
map:
  _target_: adaptkit.adaptation.MAP
  weight: 3.0
  min_samples: 1
duration:
  _target_: adaptkit.adaptation.DurationMAP
  min_samples: 1
passes: 1
min_confidence: 0.0
confidence_power: 0.0
