# One linear transform of the speaker's features. Needs a few seconds, of any words.
_target_: adaptkit.adaptation.FMLLR
structure: full
frames_per_weight: 20.0
silence_weight: 0.1
iterations: 3
passes: 1
min_confidence: 0.0
confidence_power: 0.0
