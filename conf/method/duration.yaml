# Move each state's mean duration towards the speaker's. Suits any emissions.
_target_: adaptkit.adaptation.DurationMAP
min_samples: 1            # Adapt a word or phone once it has been said this often
passes: 1                 # How often to label the speech and update
min_confidence: 0.0       # Without transcripts, leave out words of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
