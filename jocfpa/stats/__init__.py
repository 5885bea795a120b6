"""Derivatives of the solution, and the test of optimality that they rest on."""
