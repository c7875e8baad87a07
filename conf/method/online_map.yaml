# Recognise one utterance at a time, and move the means after every few that are accepted.
_target_: adaptkit.adaptation.OnlineMAP
weight: 10.0
every: 10
accept: auto
relative_confidence: 0.9
min_confidence: 0.1
confidence_power: 0.0
anchor: 0.3
