"""Check and measure the device that JAX finds, in at most nine minutes. It needs no peer.

A *part* is one table. Its rows come from one or more *jobs*. A job is a function that takes the
``Sizes`` and yields rows. It has a process of its own, so that a crash or a hang ends no other.
"""
