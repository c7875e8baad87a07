# Strings of FSDD digits, with one speaker left out. Downloaded once, unless corpus.root is given.
_target_: adaptkit.data.fsdd
root: null
test_speaker: george
adapt_takes: 5
seed: 0
