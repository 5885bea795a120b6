"""A *joint* fit: one of many data sets that share some parameters.

A *curve* is one data set with its *own* parameters. At given shared values each curve is fitted by
itself. The least sum over the curves is then a function of the shared parameters alone, and that
gets an ordinary fit. This is the nonlinear variable projection of Ruhe and Wedin, "Algorithms for
separable nonlinear least squares problems", 1980.
"""
