# Write down what is said as it is said. With a method, adapt to the speaker on the way.
#
#   adaptkit listen model=english
#   adaptkit listen model=english method=auto profiles=profiles speaker=anna
#   cat talk.mp3 | adaptkit listen model=english data=-
#
# Unless it is a terminal, the output is one JSON object a line, with `text` and `final`.
defaults:
  - method: null
  - hydra_defaults
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: ???                # english, a CTC checkpoint as OWNER/NAME, or a folder of either kind
data: null                # The microphone. Or a file, or - for a pipe of any audio format
rate: 16000               # Of a pipe with no header, which has mono 16-bit little-endian samples
grammar: null             # An ARPA or JSGF file. By default the model's own, or else a word loop
words: null               # A file of names and terms to expect, one a line
profiles: null            # A folder of profiles. A method saves each update there
speaker: null             # Whose profile, if the folder has several or none
out: null                 # Another folder for the updates, which leaves profiles= as it is
pause: null               # Seconds without speech that end a sentence: 0.4, or 1 for a checkpoint
reject: false             # Give no words for speech outside the grammar
vad: true                 # Give no words for sound with no voice in it
beam: null                # Narrower is quicker and less exact. By default it suits the grammar
max_tokens: null          # The most hypotheses at any frame, for a large vocabulary
weights:                  # Replace the decoding weights that training chose
  language: null
  insertion_penalty: null
  duration: null
lexicon: null             # Pronunciations to use instead of the model's own
extra_lexicon: null       # More pronunciations, such as corrected guesses. They win over the rest
guess_unknown: false      # Guess the grammar's words that the lexicon lacks. See guesses.txt
encoding: null            # The code page of text files that are not Unicode, such as cp1252
allow: []                 # Your own classes or modules that the model may import
device: auto              # cpu, cuda or cuda:1. auto is a GPU if there is one
language: null            # Which of a checkpoint's adapters to use, such as fra for MMS
precision: float32        # fast runs a checkpoint in bfloat16 or int8, whichever suits the device
