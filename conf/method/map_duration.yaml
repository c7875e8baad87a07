# Adapt both the Gaussians and the durations, from the same labels.
_target_: adaptkit.adaptation.Chain
map:
  _target_: adaptkit.adaptation.MAP
  weight: 3.0             # How many frames each mean's prior is worth
  min_samples: 1          # Adapt a word or phone once it has been said this often
duration:
  _target_: adaptkit.adaptation.DurationMAP
  min_samples: 1          # Adapt a word or phone once it has been said this often
passes: 1                 # How often to label the speech and update
min_confidence: 0.0       # Without transcripts, leave out words of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
