# Synthesised digit strings. Needs no download, and says nothing about real speech.
_target_: adaptkit.data.synthetic
train_speakers: 6
test_speakers: 4
utterances: 12
seed: 0
