# Move each Gaussian towards the speaker's frames.
_target_: adaptkit.adaptation.MAP
weight: 3.0
covariance_weight: null
mixture_weight: null
min_samples: 1
alternate: false
passes: 1
min_confidence: 0.0
confidence_power: 0.0
