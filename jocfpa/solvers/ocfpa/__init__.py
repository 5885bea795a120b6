"""The paper's algorithm.

A *flower* is a member of the population. *Pollination* moves it toward the best point by a Lévy
step, or along the difference of two others. *Orthogonal learning* mixes three points by the rows of
an orthogonal array. The *catfish* replaces the worst flowers when the search has stalled.
"""
