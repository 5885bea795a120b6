"""The compiled loop. It knows the ``Solver`` protocol, and no solver by name.

A *task* is a problem, a solver and a stopping rule. A *run* is one task with one key, and its
*state* is all that it needs to go on. A *step* is one pass of the loop. Under ``vmap``, the runs
that advance together are its *lanes*. A *score* is a value with its violation of the constraints.
"""
