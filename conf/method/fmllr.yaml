# One linear transform of the speaker's features. Needs a few seconds, of any words.
_target_: adaptkit.adaptation.FMLLR
structure: full           # The richest form: full, block, diagonal or bias
frames_per_weight: 20.0   # Frames that a form needs for each free entry in a row
silence_weight: 0.1       # What a frame of silence counts for
iterations: 3             # Each shares the frames among the Gaussians anew
passes: 1                 # How often to label the speech and update
min_confidence: 0.0       # Without transcripts, leave out words of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
