# Stop words from being heard in background noise, learning from each utterance's silence.
_target_: adaptkit.adaptation.SilenceGPD
reference: end_pointer    # Who says what is silence: end_pointer or first_pass
insertion: incentive      # How competitors are made: incentive or blind
long_term: true           # Keep each utterance's change for the speaker's next
incentive: 40.0           # What a competitor gains for each word
competitors: 4            # How many strings to find under the incentive
steps: 3                  # The most gradient steps on one utterance
gamma: 0.5                # The sigmoid's slope
rate: 10.0                # The size of the steps on the background models
speech_rate: 1.0          # The size of the steps on the speech states' means
forgetting: 0.05          # The share of the earlier change that each new one wipes out
eta: 1.0                  # The larger, the more the best competitor stands for all
first_pass_penalty: null  # The reference's insertion penalty; null is the recogniser's, 0 the paper's
