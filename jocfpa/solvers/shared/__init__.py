"""A fit of many data sets that share some parameters.

A *curve* is one data set with its *own* parameters. The *joint* problem is the sum over all curves.
"""
