"""What is solved: the user's bounds and functions, checked once and turned into flat arrays.

The *space* holds the variables in the user's units, and the *box* is where solvers search for them,
after any logarithm. A *program* is a traced function, and its *operands* are the arrays that it
reads. Two programs are the same if their *fingerprints* are.
"""
