# Linear transforms of the means, more of them as speech grows. Needs several seconds, of any words.
_target_: adaptkit.adaptation.MLLR
classes: 8                # The most regression classes for the speech Gaussians
structure: full           # The richest form: full, block, diagonal or bias
frames_per_weight: 30.0   # Frames that a form needs for each free entry in a row
passes: 1                 # How often to label the speech and update
min_confidence: 0.0       # Without transcripts, leave out words of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
