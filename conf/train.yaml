# Train a recogniser. If it is interrupted, the same command resumes.
#
#   adaptkit train data=train.csv out=model
#   adaptkit train data=train.csv out=model lexicon=words.dic recipe=sat
#   adaptkit train data=train.csv out=better model=model
defaults:
  - recipe: gmm
  - front_end: recipe
  - hydra_defaults
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

data: ???                 # Transcribed speech: a manifest with audio, text and speaker, or a folder
draft: null               # A Whisper checkpoint to write the transcripts that are missing
speaker: null             # Whose speech it all is, whatever its files and folders say
out: ???                  # The folder to save the model in
model: null               # Start from this one, or english, to fit it to a new group of speakers
ratings: null             # Tables of people's ratings, to fit only the scores of `adaptkit assess`
lexicon: null             # Lines of WORD PHONE ..., english, or letters. By default words are whole
grammar: null             # Tune the decoding weights for this ARPA or JSGF file, instead of for any
held_out: null            # The speakers to tune on, as [anna,boris]. By default a few are drawn
extra_lexicon: null       # More pronunciations, such as corrected guesses. They win over the rest
guess_unknown: false      # Guess how the words that the lexicon lacks are said. See OUT.guesses.txt
skip_unknown: false       # Leave out utterances with words that the lexicon lacks
encoding: null            # The code page of text files that are not Unicode, such as cp1252
allow: []                 # Your own classes or modules that the model may import
device: auto              # cpu, cuda or cuda:1. auto is a GPU if there is one
language: null            # The draft's, such as fr. Or a checkpoint's adapter, such as fra for MMS
batch_frames: null        # The most frames in a batch. By default it suits the device
deterministic: false      # Make a GPU's sums repeatable, which is slower
seed: 0                   # Fixes everything that is drawn at random
