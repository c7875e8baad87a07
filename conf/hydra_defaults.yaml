# @package hydra
# The commands print their own messages, and a single run writes nothing but its `out`.
run:
  dir: .
sweep:
  dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}
output_subdir: null
job:
  chdir: false
callbacks:
  summary:
    _target_: adaptkit.cli.sweeps.Summary
