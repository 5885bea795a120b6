"""What advances runs from Python: the runner of ``ocfpa_run``, ``AskTell`` and the SciPy method.

A *chunk* is the runs of one compiled call. A *segment* is the evaluations that such a call makes,
and a *round* advances each open chunk by one segment.
"""
