_target_: adaptkit.models.GeometricDurations
_partial_: true
