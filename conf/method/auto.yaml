# Chooses its steps by the model and the amount of speech, and discounts wrong transcripts.
_target_: adaptkit.adaptation.Auto
passes: 3
min_confidence: 0.0
confidence_power: 0.0
