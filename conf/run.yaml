# Train, recognise, adapt and recognise again, then print both error rates.
#
#   adaptkit run
#   adaptkit run corpus=an4 corpus.root=DIR recipe=sat method=auto
defaults:
  - corpus: synthetic
  - recipe: gmm
  - front_end: recipe
  - method: auto
  - hydra_defaults
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/run          # Gets the model, profiles, hypotheses, scores and report.html
model: null               # Use this one, or english, as it is. With recipe=further, start from it
allow: []                 # Your own classes or modules that the model may import
device: auto              # cpu, cuda or cuda:1. auto is a GPU if there is one
batch_frames: null        # The most frames in a batch. By default it suits the device
deterministic: false      # Make a GPU's sums repeatable, which is slower
seed: 0                   # Fixes everything that is drawn at random
