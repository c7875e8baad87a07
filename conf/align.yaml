# Find when each word and phone is said. With a method, adapt to each speaker first.
#
#   adaptkit align model=model data=speech.csv out=textgrids
defaults:
  - method: null
  - hydra_defaults
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: ???                # english, a CTC checkpoint as OWNER/NAME, or a folder of either kind
data: ???                 # Transcribed speech: a manifest, a folder, a recording or its subtitles
draft: null               # A Whisper checkpoint to write the transcripts that are missing
speaker: null             # Whose speech it all is, whatever its files and folders say
out: ???                  # A folder for TextGrids and verdicts.csv. Or a file: .srt, .vtt or .jsonl
profiles: null            # The folder that `adaptkit adapt` wrote
strict: false             # Align every word, and allow no speech that the transcript lacks
refine: true              # Move each boundary from the grid of frames to where the sound changes
lexicon: null             # Pronunciations to use instead of the model's own
extra_lexicon: null       # More pronunciations, such as corrected guesses. They win over the rest
guess_unknown: false      # Guess how the words that the lexicon lacks are said. See OUT/guesses.txt
skip_unknown: false       # Leave out utterances with words that the lexicon lacks
encoding: null            # The code page of text files that are not Unicode, such as cp1252
allow: []                 # Your own classes or modules that the model may import
device: auto              # cpu, cuda or cuda:1. auto is a GPU if there is one
language: null            # The draft's, such as fr. Or a checkpoint's adapter, such as fra for MMS
precision: float32        # fast runs a checkpoint in bfloat16 or int8, whichever suits the device
