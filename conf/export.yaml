# Merge a profile into its checkpoint, for use with Transformers alone.
#
#   adaptkit export model=facebook/wav2vec2-base-960h profiles=profiles speaker=anna out=anna-model
defaults:
  - hydra_defaults
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model: ???                # The checkpoint that was adapted
profiles: ???             # What adapt wrote: its folder, or one file
speaker: null             # Whose profile, if there are several
out: ???                  # A new folder
language: null            # Which of a checkpoint's adapters was used, such as fra for MMS
