_target_: adaptkit.models.BoundedDurations
_partial_: true
max_frames: 32
outliers: 0.02
