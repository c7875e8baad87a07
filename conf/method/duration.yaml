# Move each state's mean duration towards the speaker's. Suits any emissions.
_target_: adaptkit.adaptation.DurationMAP
min_samples: 1
passes: 1
min_confidence: 0.0
confidence_power: 0.0
