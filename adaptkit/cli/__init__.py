"""The command line: Hydra, messages, progress bars and exit codes."""
