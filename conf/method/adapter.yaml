# A small adapter beside a pretrained checkpoint's layers, trained by CTC's loss.
_target_: adaptkit.adaptation.AdapterTuning
rank: 4                   # Of the speaker's adapter, or less if the profile would pass 1 MB
rate: 0.001               # Adam's greatest learning rate
epochs: 8                 # The most passes over the speech
shared: true              # Start from the model's shared adapters, and move among them
hold_out: true            # Stop by every fifth transcribed utterance
passes: 1                 # How often to label the speech and update
min_confidence: 0.0       # Without transcripts, leave out utterances with a word of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
