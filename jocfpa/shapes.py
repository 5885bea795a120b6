"""Names for arrays, which say their shapes in annotations.

D counts the variables, N a fit's residuals, n the points of a batch and m the inequalities. These
are plain aliases. ``jaxtyping`` could check them as the code runs, but would be a dependency of
every user; the tests' strict rank promotion catches the same mistakes.
"""

from typing import Annotated, Any, TypeAlias

from jax import Array

Scalar: TypeAlias = Annotated[Array, "float ()"]
Count: TypeAlias = Annotated[Array, "int ()"]
Flag: TypeAlias = Annotated[Array, "bool ()"]
Words: TypeAlias = Annotated[Array, "uint32 (2,)"]  # a random key, or a digest

Vector: TypeAlias = Annotated[Array, "float (D,)"]  # a point, or a number for each variable
Mask: TypeAlias = Annotated[Array, "bool (D,)"]
Points: TypeAlias = Annotated[Array, "float (n, D)"]
Matrix: TypeAlias = Annotated[Array, "float (D, D)"]

ConstraintValues: TypeAlias = Annotated[Array, "float (m,)"]  # feasible where all are at most 0

Residuals: TypeAlias = Annotated[Array, "float (N,)"]
Rows: TypeAlias = Annotated[Array, "float (D + 1, N)"]  # [Jacobian, residuals], transposed
Factor: TypeAlias = Annotated[Array, "float (D + 1, D + 1)"]  # L, lower, with L Lᵀ = rows rowsᵀ

PyTree: TypeAlias = Any  # arrays in any of JAX's containers; unless said otherwise, shaped like x
