# Count word and sentence errors, by speaker.
#
#   adaptkit score ref=test.csv hyp=adapted.trn baseline=unadapted.trn
defaults:
  - hydra_defaults
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

ref: ???                  # What was said: a manifest, a folder or a .trn file
hyp: ???                  # What was recognised: a .trn file
baseline: null            # Another .trn file to compare with, by a paired bootstrap
out: null                 # A JSON file for the figures
encoding: null            # The code page of text files that are not Unicode, such as cp1252
