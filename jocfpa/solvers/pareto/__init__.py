"""The search for a Pareto front.

A point *dominates* another if it is no worse in any objective and better in one. The *front* is the
set that nothing dominates. Its *hypervolume* is the volume that it dominates, up to a reference
point, and a point's *contribution* is the part that would be lost without it.
"""
