_target_: adaptkit.models.GaussianDurations
_partial_: true
max_frames: 16
truncate: false
