_target_: adaptkit.models.TimeDelayNetwork
_partial_: true
hidden: null
# delays: [1, 1, 2, 2]
stride: 3
dropout: 0.1
channels: null
bottleneck: null
