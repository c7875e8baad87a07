# A small adapter beside a pretrained checkpoint's layers, trained by CTC's loss.
_target_: adaptkit.adaptation.AdapterTuning
rank: 4                   # Of the speaker's adapter, or less if the profile would pass 1 MB
rate: 0.001               # Adam's greatest learning rate
epochs: 3                 # The most passes over the speech
shared: true              # Start from the model's shared adapters
prior: 1.0                # How firmly the training speakers' spread holds the place among those
loss: null                # Such as adaptkit.losses.MCELoss, in place of CTC's loss
hold_out: true            # Where there is enough transcribed speech, choose the pass by some of it
passes: 1                 # How often to label the speech and update
min_confidence: 0.0       # Without transcripts, leave out utterances with a word of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
