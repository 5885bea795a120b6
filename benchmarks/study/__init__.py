"""The study of the paper's section 5. Run it as ``python -m benchmarks.study``."""
