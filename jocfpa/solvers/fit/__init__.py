"""A fit: descents from the best points of a random sample, until new minima have become rare.

The search in ``search`` never calls the model. It asks for points, and ``model`` evaluates them.
A descent is *independent* if its start owes nothing to the user or to the points found so far.
"""
