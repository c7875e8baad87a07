# Make an n-gram language model from text, to give as grammar=.
#
#   adaptkit lm data=sentences.txt out=words.arpa
#   adaptkit lm data=my-mail.txt base=english out=mine.arpa.gz
#   adaptkit lm data=train.csv out=words.arpa.gz order=2 lexicon=words.dic
defaults:
  - hydra_defaults
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

data: ???                 # Text with a sentence or paragraph on each line, or a corpus's transcripts
out: ???                  # The ARPA file to write, gzipped if its name ends in .gz
base: null                # english, or an ARPA file: a general model to mix the text into
order: 3                  # The longest n-gram
prune: 1e-7               # Drop n-grams that change perplexity by a smaller share. 0 keeps all
lexicon: null             # Use exactly this lexicon's words, instead of those of the text
extra_lexicon: null       # Its words are in the model too, whether or not the text has them
encoding: null            # The code page of text files that are not Unicode, such as cp1252
