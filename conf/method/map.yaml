# Move each Gaussian towards the speaker's frames.
_target_: adaptkit.adaptation.MAP
weight: 3.0               # How many frames each mean's prior is worth
covariance_weight: null   # The same for each covariance. null leaves them alone
mixture_weight: null      # The same for each state's mixture weights
min_samples: 1            # Adapt a word or phone once it has been said this often
alternate: false          # Label each utterance with what the earlier ones have taught
passes: 1                 # How often to label the speech and update
min_confidence: 0.0       # Without transcripts, leave out words of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
