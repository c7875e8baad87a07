# @package recipe
# Ström's system: his network's sizes, two speaker-space units, phones without context, and
# cepstra as they are.
network:
  _target_: adaptkit.models.RecurrentNetwork
  _partial_: true
  hidden: 40
  input_context: 2
  output_context: 1
  delays: 2
base:
  base:
    front_end:
      normalization: none
    tying: null
dimensions: 2
anonymous: 0.0
speeds: []
augment: false
lattice_free: null
trainer:
  epochs: 12
  mixed_precision: false
  optimizer:
    lr: 0.01
