# The speaker's place among the training speakers. For models of recipe=hybrid.
_target_: adaptkit.adaptation.SpeakerSpace
mode: continuous
prior_weight: 0.5
steps: 3
regions: 5
approximation: max
beam: 8.0
passes: 2
min_confidence: 0.0
confidence_power: 0.0
