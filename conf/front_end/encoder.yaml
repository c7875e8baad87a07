# A pretrained encoder's frames. front_end=OWNER/NAME is short for this, with its name.
_target_: adaptkit.features.EncoderFrontEnd
encoder: ???
