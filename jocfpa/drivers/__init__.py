"""What runs outside the compiled loop: the runner, data, checkpoints and other drivers.

A *row* is one run of a batch, and a *chunk* is the rows of one compiled call. A *segment* is the
evaluations that such a call makes, and a *round* advances each open chunk by one segment.
"""
