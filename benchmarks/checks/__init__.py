"""Success rates over many seeds or data sets, and the study, with their limits: `make checks`."""
