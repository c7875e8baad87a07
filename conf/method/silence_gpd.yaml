# Stop words from being heard in background noise, learning from each utterance's silence.
_target_: adaptkit.adaptation.SilenceGPD
reference: end_pointer
insertion: incentive
long_term: true
incentive: 40.0
competitors: 4
steps: 3
gamma: 0.5
rate: 10.0
speech_rate: 1.0
forgetting: 0.05
