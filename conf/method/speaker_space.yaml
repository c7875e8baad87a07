# The speaker's place among the training speakers. For models of recipe=hybrid.
_target_: adaptkit.adaptation.SpeakerSpace
mode: continuous          # continuous, or by regions: accumulating or instantaneous
prior_weight: 0.5         # How strongly a position is held among the training speakers'
steps: 3                  # Of L-BFGS, for a continuous position
regions: 5                # How many clusters of training speakers to choose among
approximation: max        # max takes each string's best region; sum adds over them
beam: 8.0                 # Shared by the regions, in log posterior. null searches each alone
passes: 2                 # How often to label the speech and update
min_confidence: 0.0       # Without transcripts, leave out words of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
