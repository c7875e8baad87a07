# Chooses its steps by the model and the amount of speech, and discounts wrong transcripts.
_target_: adaptkit.adaptation.Auto
passes: 3                 # How often to label the speech and update
min_confidence: 0.0       # Without transcripts, leave out words of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
