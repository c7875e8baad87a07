_target_: adaptkit.models.GammaDurations
_partial_: true
max_frames: 16
truncate: false
