# Recognise one utterance at a time, and move the means after every few that are accepted.
_target_: adaptkit.adaptation.OnlineMAP
weight: 10.0              # How many frames the means are worth. Less adapts faster
every: 10                 # Update after this many accepted utterances
accept: auto              # verified, always, confident, cautious, or auto: verified if there is a transcript
unverified: null          # For auto with no transcript: cautious, or confident
relative_confidence: 0.9  # For confident: the share of its usual posterior that a word needs
min_confidence: 0.1       # For confident: the least posterior of any word
confidence_power: 0.0     # For confident: weight words by this power of their posterior
anchor: 0.3               # For confident: frames of the model's own mean for each frame
