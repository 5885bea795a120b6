"""What follows from a solution: standard errors, intervals, bands and derivatives.

A bound or constraint is *active* if it holds the solution. A *profile* is the best fit with one
parameter held at each value, and its *t statistic* is how much worse that is, in standard errors.
"""
