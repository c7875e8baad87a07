# Recognise one utterance at a time, and move the means after every few that are accepted.
_target_: adaptkit.adaptation.OnlineMAP
weight: 50.0
every: 10
accept: auto
min_confidence: 0.9
confidence_power: 0.0
