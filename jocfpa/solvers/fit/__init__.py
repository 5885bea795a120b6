"""A fit: descents from many starts, until the evidence is enough.

*Screening* ranks points by their values alone, and the *sample* is the fixed set of points that is
screened first. A descent is a *hit* if it ends at the best cost, and a *miss* otherwise.
"""
