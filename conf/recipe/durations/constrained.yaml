_target_: adaptkit.models.ConstrainedDurations
_partial_: true
max_frames: 32
frame_cost: 8.0
