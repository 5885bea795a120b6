"""What a run returns."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jocfpa import printing, tables
from jocfpa.checks import array_module
from jocfpa.constants import unwrapped
from jocfpa.shapes import Count, Flag, Mask, Matrix, PyTree, Scalar
from jocfpa.status import Missing, Status
from jocfpa.unstable import is_tracing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run: a pytree, whose leaves gain a leading axis under ``vmap``.

    Of several runs, ``runs[i]`` is the result of the one at position i.

    >>> from jocfpa import Status, ocfpa_solve
    >>> result = ocfpa_solve(lambda x: ((x - 1) ** 2).sum(), [-5, -5], [5, 5], key=0)
    >>> result.x.shape, Status(int(result.status)).name
    ((2,), 'BUDGET_USED')

    Attributes:
        x: The best point, in the structure of the bounds.
        fun: Its value. Under noise, it is a mean of fresh draws.
        nfev: The number of evaluations.
        nit: The number of generations, the first included. The adaptive method counts its batches
            instead, and a fit counts its local searches.
        status: A ``Status``, as an integer.
        success: Whether ``x`` is feasible and has a finite value. It is False if ``ROUNDED`` or
            ``UNDERDETERMINED``. In a fit, a descent must also have converged at ``x``, unless that
            meets the ``target``.
        violation: By how much ``x`` misses the constraints, summed over them.
        population: ``pop_size`` points along a leading axis. For the paper's method they are the
            flowers. The adaptive method repeats its latest batch to that length, and a fit repeats
            its answer.
        history: The best feasible value at evenly spaced points of the budget. It is
            infinite until a point is feasible, and constant after the run has stopped.
        state: Pass it as ``state`` to go on. What it holds is not public.
        method: What ran, in words, such as "OCFPA with the polish". It is empty for a fit
            without ``shared``.
    """

    x: PyTree
    fun: Scalar
    nfev: Count
    nit: Count
    status: Count
    success: Flag
    violation: Scalar
    population: PyTree
    history: Array
    state: Any
    method: str = dataclasses.field(default="", kw_only=True, metadata={"static": True})
    # The dimensions and coordinates of labelled data. It is not public.
    labels: Any = dataclasses.field(default=None, kw_only=True, metadata={"static": True})
    # Whether a result that has no `state` comes from `maximize=True`. It is not public.
    maximized: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})

    def __repr__(self) -> str:
        return printing.describe(self)

    def __getitem__(self, index: Any) -> Self:
        """Pick runs by their positions, as NumPy would. The labels of the data are left behind."""
        shape, xp = np.shape(self.fun), array_module(index)
        parts = index if isinstance(index, tuple) else (index,)
        if not shape or any(isinstance(part, str) or hasattr(part, "to_numpy") for part in parts):
            raise TypeError(
                "Only a result of several runs can be indexed, and only by position. Read a field "
                "as in `result.x`, and pick by label from `result.to_frame()`. If a Series is "
                "in the order of the runs, pass its `.to_numpy()`."
            )
        # NumPy refuses a position that is out of range, where JAX would take the nearest.
        places = tuple(xp.broadcast_to(a, shape)[index] for a in np.indices(shape, sparse=True))
        runs = jax.tree.map(lambda a: (a if xp is np else xp.asarray(a))[places], self)
        is_plain = not np.ndim(runs.fun) and not is_tracing()
        return dataclasses.replace(runs, x=unwrapped(runs.x) if is_plain else runs.x, labels=None)

    @property
    def _sign(self) -> Any:
        """The factor that makes lower values better."""
        return (-1 if self.maximized else 1) if self.state is None else self.state.sign

    def best(self) -> Self:
        """Return the best of several runs, as ``runs[i]`` returns the one at position i.

        It respects ``maximize``. Runs with success come first, and then those that are the least
        infeasible.
        """
        if not np.ndim(self.fun):
            return self
        if not np.size(self.fun):
            raise ValueError("This result holds no runs, so none is the best.")
        xp = array_module(self.fun)
        values = xp.where(xp.asarray(self._sign) < 0, -xp.asarray(self.fun), self.fun)
        has_answer = xp.asarray(self.success) | (xp.asarray(self.status) == Status.UNBOUNDED)
        keys = values, xp.asarray(self.violation), ~has_answer
        return self[xp.unravel_index(xp.lexsort([key.ravel() for key in keys])[0], values.shape)]

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each run, indexed by the data's labels.

        It has a column for each parameter. A fit adds "<name>_stderr", and with ``intervals`` also
        "<name>_lower" and "<name>_upper". Then come ``fun``, a fit's ``dof``, ``nfev``, a fit's
        ``ambiguous``, and the status by name. ``ambiguous`` is True where the data cannot rule out
        another minimum. A run without success has NaN for its parameters, and an infeasible one
        for ``fun`` too.
        """
        return tables.to_frame(self)

    def to_xarray(self) -> Any:
        """Return an xarray Dataset with the columns of ``to_frame``, over the batch dimensions."""
        return tables.to_xarray(self)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front:
    """What ``ocfpa_pareto`` returns: a pytree, whose leaves gain a leading axis under ``vmap``.

    Attributes:
        x: The points, shaped like the bounds, with a leading axis of ``points``.
        fun: Their objectives, (points, objectives), sorted by the first.
        valid: Which rows hold a point. Those are feasible, distinct and not dominated. The other
            rows come last, and are NaN.
        nfev: The number of evaluations.
        status: A ``Status``, as an integer.
        success: Whether any row is valid.
    """

    x: PyTree
    fun: Array
    valid: Array
    nfev: Count
    status: Count
    success: Flag

    def __repr__(self) -> str:
        return printing.fields(self, ("x", "fun", "valid", "nfev", "success"))


class Uncertainty(NamedTuple):
    """What bands and intervals are made from. It is not public."""

    root: Matrix  # the covariance is rootᵀ root
    null: Matrix  # likewise, the least that the undetermined directions would add
    freedom: Scalar  # the degrees of freedom; infinite where the noise is known
    noise: Scalar  # a profile's sum of squares rises by noise² χ²
    missing: Array  # (D,): a `Missing` for each parameter
    bounds: Array  # (2, D)

    def has(self, *reasons: Missing) -> Mask:
        return (self.missing[:, None] == np.array([reasons], np.int32)).any(axis=1)


class Intervals(NamedTuple):
    """Profile intervals.

    Attributes:
        lower: The lower ends, shaped like ``x``. An end is infinite if the data allow every value
            up to the bound. It is NaN if it could not be found.
        upper: The upper ends, in the same form.
        nfev: The evaluations that the intervals took. They are not part of the fit's ``nfev``.
        level: The level that was asked for.
        lowest: The lowest ``fun`` that the profiles met, if it is clearly below the fit's, and
            otherwise NaN. The fit has then missed the minimum, and all ends are NaN.
        lowest_at: That point, shaped like ``x``: pass it as ``x0``.
        trace: What ``plot.profiles`` draws. It is not public.
    """

    lower: PyTree
    upper: PyTree
    nfev: Count
    level: Scalar
    lowest: Scalar
    lowest_at: PyTree
    trace: Any


class Minima(NamedTuple):
    """The four best distinct minima that a fit has found, the best first.

    Attributes:
        x: Shaped like ``x``, with a leading axis of 4. Places that are not used hold NaN.
        fun: Their values, or infinity.
        count: How many descents ended in each, or 0.
        unseen: The estimated chance that one more descent would end at a minimum that has not been
            seen, if it ends as low as these.
    """

    x: PyTree
    fun: Array
    count: Array  # type: ignore[assignment]
    unseen: Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A ``Result`` with the uncertainty of the fitted parameters. It prints as a table.

    >>> from jocfpa import ocfpa_fit
    >>> t, y = np.array([0.0, 1, 2, 3]), np.array([1.1, 2.9, 5.1, 6.9])
    >>> fit = ocfpa_fit(lambda p: p[0] + p[1] * t - y, [-9, -9], [9, 9], key=0)
    >>> float(fit.dof), fit.at_bound.tolist()
    (2.0, [False, False])

    Attributes:
        covariance: The covariance matrix of the parameters, in your own units. Its rows are in the
            order of ``ravel_pytree(x)``.
        stderr: The standard errors, shaped like ``x``.
        correlation: The correlation matrix, in the order of ``covariance``. It is NaN where a
            standard error is missing.
        at_bound: Booleans shaped like ``x``: which parameters ended on a bound. The errors of the
            others hold those fixed.
        dof: The degrees of freedom: the number of measurements, less the number of parameters that
            they determine. It is NaN if a likelihood's function returns only the sum of its terms.
        aic: Akaike's information criterion. For N residuals and k parameters it is
            N log(fun / N) + 2 k, as in lmfit. With ``absolute_sigma`` the noise is not fitted, and
            it is fun + 2 k. For a likelihood it is 2 (−log L) + 2 k.
        bic: The Bayesian information criterion, which has k log N in the place of 2 k.
        minima: The four best distinct minima: their ``x`` and ``fun``, and the ``count`` of
            descents that ended in each.
        intervals: With ``intervals=``, their ``lower`` and ``upper`` ends and their ``nfev``.
    """

    covariance: Matrix
    stderr: PyTree
    correlation: Matrix
    at_bound: PyTree
    dof: Scalar
    aic: Scalar
    bic: Scalar
    minima: Minima
    spread: Uncertainty
    intervals: Intervals | None
    loss: str = dataclasses.field(metadata={"static": True})
