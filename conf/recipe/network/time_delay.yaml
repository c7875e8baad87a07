_target_: adaptkit.models.TimeDelayNetwork
_partial_: true
hidden: 160
# delays: [1, 1, 2, 2]
stride: 3
dropout: 0.1
