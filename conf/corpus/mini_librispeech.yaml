# Five hours of read novels. Downloaded once, unless corpus.root is given.
_target_: adaptkit.data.mini_librispeech
root: null
split: test               # The speakers to recognise: dev to choose settings on, or test
lexicon: null             # By default CMUdict, from the english extra
grammar: null             # By default a trigram of the training transcripts
