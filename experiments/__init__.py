"""One Hydra script for each study. Run one as ``python -m experiments.NAME``."""
