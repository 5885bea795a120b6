"""Checkpoints: the file, its older formats, and the rule for resuming a run."""
