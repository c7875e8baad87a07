# MAP under a prior that training learnt, which moves unheard words too. Works from one word.
_target_: adaptkit.adaptation.LearnedMAP
passes: 1
min_confidence: 0.0
confidence_power: 0.0
