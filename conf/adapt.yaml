# Make a profile for each speaker. The model stays as it is.
#
#   adaptkit adapt model=model data=anna.csv out=profiles
#   adaptkit adapt model=model data=anna/ out=profiles supervised=false method=fmllr+map
defaults:
  - method: auto
  - hydra_defaults
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: ???                # english, a CTC checkpoint as OWNER/NAME, or a folder of either kind
data: ???                 # The speakers' speech: a manifest, a folder or one audio file
draft: null               # A Whisper checkpoint to write the transcripts that are missing
speaker: null             # Whose speech it all is, whatever its files and folders say
out: ???                  # The folder to save the profiles in
supervised: true          # false recognises the speech first, and so needs no transcripts
grammar: null             # An ARPA or JSGF file for that recognition
profiles: null            # Earlier profiles to continue
lexicon: null             # Pronunciations to use instead of the model's own
extra_lexicon: null       # More pronunciations, such as corrected guesses. They win over the rest
guess_unknown: false      # Guess how the words that the lexicon lacks are said. See OUT/guesses.txt
skip_unknown: false       # Leave out utterances with words that the lexicon lacks
encoding: null            # The code page of text files that are not Unicode, such as cp1252
allow: []                 # Your own classes or modules that the model may import
device: auto              # cpu, cuda or cuda:1. auto is a GPU if there is one
language: null            # The draft's, such as fr. Or a checkpoint's adapter, such as fra for MMS
precision: float32        # fast runs a checkpoint in bfloat16 or int8, whichever suits the device
