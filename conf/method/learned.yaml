# MAP under a prior that training learnt, which moves unheard words too. Works from one word.
_target_: adaptkit.adaptation.LearnedMAP
passes: 1                 # How often to label the speech and update
min_confidence: 0.0       # Without transcripts, leave out words of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
