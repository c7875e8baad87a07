# Trains the network further on the speaker's speech. For models of recipe=hybrid.
_target_: adaptkit.adaptation.FineTuning
rate: 0.0006
epochs: 8
steps: 200
sequence: true
passes: 1
min_confidence: 0.7
confidence_power: 0.0
