"""How a problem is solved.

A *method* is a search by values alone, which asks for a *batch* of points and is told their scores.
A *phase* is one shape of batch. The *polish* adds descents with JAX's derivatives to a method. Fits
and Pareto fronts have solvers of their own.
"""
