# Tell readers what they skipped, and how well they said each word and phone.
#
#   adaptkit assess model=english data=readings out=scores.jsonl
#   adaptkit assess model=english data=anna.wav out=anna.html    # With the text in anna.txt
defaults:
  - hydra_defaults
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: ???                # english, a CTC checkpoint as OWNER/NAME, or a folder of either kind
data: ???                 # Recordings with the texts that were to be read: a manifest, folder or file
speaker: null             # Whose speech it all is, whatever its files and folders say
out: ???                  # A .jsonl file, or an .html page on which each word can be played
calibration: null         # What `adaptkit train ratings=` wrote. By default the model's ready one
profiles: null            # They help to follow a reader, and have no part in the scores
lexicon: null             # Pronunciations to use instead of the model's own
extra_lexicon: null       # More pronunciations. They win over the rest, and others are guessed
encoding: null            # The code page of text files that are not Unicode, such as cp1252
allow: []                 # Your own classes or modules that the model may import
device: auto              # cpu, cuda or cuda:1. auto is a GPU if there is one
language: null            # A checkpoint's adapter, such as fra for MMS
