# Linear transforms of the means, more of them as speech grows. Needs several seconds, of any words.
_target_: adaptkit.adaptation.MLLR
classes: 8
structure: full
frames_per_weight: 30.0
passes: 1
min_confidence: 0.0
confidence_power: 0.0
