"""Local solvers, and the derivatives that they need.

A local solver proposes a *trial* point, and its caller evaluates it. A *descent* is one run of it.
A fit's *cost* is the length of its residuals, or −log L. Its *factor* is the triangular matrix of
the QR decomposition of the Jacobian and the residuals, side by side.
"""
