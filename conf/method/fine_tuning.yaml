# Trains the network further on the speaker's speech. For models of recipe=hybrid.
_target_: adaptkit.adaptation.FineTuning
rate: 0.0006              # Adam's greatest learning rate
epochs: 8                 # Passes over the speech
steps: 200                # The most updates, however much speech there is
sequence: true            # Use MMI, at half the rate, if the network was trained by it
runs: 1                   # Train so many times from the same start, and average the weights
rank: 64                  # The most that a profile keeps of each layer's change. null keeps all
passes: 1                 # How often to label the speech and update
min_confidence: 0.7       # Without transcripts, leave out words of a lower posterior
confidence_power: 0.0     # Without transcripts, weight words by this power of their posterior
