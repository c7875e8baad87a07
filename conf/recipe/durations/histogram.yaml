_target_: adaptkit.models.HistogramDurations
_partial_: true
max_frames: 16
