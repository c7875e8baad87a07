# Write down what is said. With a method, adapt to each speaker without transcripts.
#
#   adaptkit recognize model=english data=talk.wav out=talk.trn
#   adaptkit recognize model=model data=test.csv out=test.trn profiles=profiles
#   adaptkit recognize model=model data=test.csv out=test.trn grammar=words.arpa method=auto
defaults:
  - method: null
  - hydra_defaults
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: ???                # english, a CTC checkpoint as OWNER/NAME, or a folder of either kind
data: ???                 # A manifest, a folder or one audio file
draft: null               # A Whisper checkpoint to write the words, which the model then times
speaker: null             # Whose speech it all is, whatever its files and folders say
out: ???                  # The file to write: .trn, .ctm or .jsonl with word times, .srt or .vtt
format: null              # One of those five, if the name does not say, or text or manifest. Otherwise trn
grammar: null             # An ARPA or JSGF file. By default the model's own, or else a word loop
words: null               # A file of names and terms to expect, one a line
profiles: null            # The folder that `adaptkit adapt` wrote
reject: false             # Give no words for speech outside the grammar
vad: true                 # Give no words for sound with no voice in it
nbest: null               # Also write this many word strings for each utterance, as OUT.nbest.jsonl
beam: null                # Narrower is quicker and less exact. By default it suits the grammar
max_tokens: null          # The most hypotheses at any frame, for a large vocabulary
weights:                  # Replace the decoding weights that training chose
  language: null
  insertion_penalty: null
  duration: null
lexicon: null             # Pronunciations to use instead of the model's own
extra_lexicon: null       # More pronunciations, such as corrected guesses. They win over the rest
guess_unknown: false      # Guess the grammar's words that the lexicon lacks. See OUT.guesses.txt
encoding: null            # The code page of text files that are not Unicode, such as cp1252
allow: []                 # Your own classes or modules that the model may import
device: auto              # cpu, cuda or cuda:1. auto is a GPU if there is one
language: null            # The draft's, such as fr. Or a checkpoint's adapter, such as fra for MMS
precision: float32        # fast runs a checkpoint in bfloat16 or int8, whichever suits the device
