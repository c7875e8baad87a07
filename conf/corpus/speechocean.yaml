# Learners' English, half by children. Downloaded once, unless corpus.root is given.
_target_: adaptkit.data.speechocean
root: null
split: test               # The speakers to recognise: dev, a fifth of the training set, or test
lexicon: null             # By default the corpus's own, without stress
grammar: null             # By default a trigram of the training transcripts
