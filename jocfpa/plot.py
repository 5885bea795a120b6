"""Plots of results. Each draws on the Axes that it is given, or on a new one, and returns it."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jocfpa.constants import unwrapped
from jocfpa.inputs.objective import as_tuple
from jocfpa.inputs.precision import precision_for
from jocfpa.loop.history import history_marks
from jocfpa.result import Fit, Front, Result
from jocfpa.stats.student import two_sided
from jocfpa.study import Study, final_values
from jocfpa.tables import flat, names_in

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install it, or jocfpa's `plot` extra.") from error

__all__ = ["boxplot", "convergence", "front", "landscape", "profiles", "residuals"]

LOG_SPAN = 100  # over the least value, of the greatest that a linear axis shows well


def convergence(
    result: Any,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    optimum: float | None = None,
    evaluations: ArrayLike | None = None,
) -> Axes:
    """Draw the best value against evaluations: the median over seeds, and a band of quartiles.

    The axis is logarithmic if no value is negative, and they span more than two decades.

    >>> from jocfpa import ocfpa_solve
    >>> result = ocfpa_solve(jnp.square, -1, 2, key=0, method="ocfpa", history=20, max_evals=1000)
    >>> convergence(result, optimum=0).get_yscale()
    'log'

    Args:
        result: A result with ``history``, or an array of the best values so far with a row for
            each run. It may also be a dict from names to those.
        optimum: Draw the distance that is left to this value. It is 0 once a run has passed it.
        evaluations: Where the columns of an array lie: the count of evaluations at each, or the
            budget if they are evenly spaced. By default the columns are numbered from 1.
    """
    named = _named(result if isinstance(result, Mapping) else {label: result})
    has_budget = [getattr(one, "state", None) is not None for one in named.values()]
    for name, one in named.items():
        if any(has_budget) and not hasattr(one, "history") and _history(one).size == len(one):
            raise ValueError(
                f"{name!r} has one axis, as a study's final values have. Leave it out, or give its "
                "curves with a row for each run."
            )
    if evaluations is None and any(has_budget) and not all(has_budget):
        raise ValueError("Arrays beside results need `evaluations`, such as their budget.")
    curves = _errors([(one, _history(one)) for one in named.values()], optimum)
    places = [
        _places(one, c.shape[1], evaluations) for one, c in zip(named.values(), curves, strict=True)
    ]
    ax = _axes(ax)
    for name, own_places, own_curves in zip(named, places, curves, strict=True):
        _band(ax, own_places, own_curves, name)
    is_counted = evaluations is not None or all(has_budget)
    ax.set(xlabel="evaluations" if is_counted else "step", ylabel=_quantity(optimum))
    return ax


def boxplot(
    results: Mapping[str, Any], ax: Axes | None = None, *, optimum: float | None = None
) -> Axes:
    """Draw a box of final values over seeds for each named result, or array of values.

    Runs without success are left out, and their count stands under the name.

    >>> len(boxplot({"one": [3, 4, 5], "other": [1, 2, 6]}).get_xticks())
    2
    """
    results, ax = _named(results), _axes(ax)
    every = _errors([(one, final_values(one).ravel()) for one in results.values()], optimum)
    finals = [values[~np.isnan(values)] for values in every]
    ax.boxplot(finals)
    names = [
        f"{name}\n{lost} of {len(values)} left out" if (lost := np.isnan(values).sum()) else name
        for name, values in zip(results, every, strict=True)
    ]
    ax.set_xticks(range(1, len(finals) + 1), names)
    ax.set_ylabel(_quantity(optimum))
    _fit_scale(ax, np.concatenate(finals))
    return ax


def residuals(
    residuals: Callable[..., Any],
    fit: Result,
    ax: Axes | None = None,
    *,
    args: Any = (),
    against: Any = None,
) -> Axes:
    """Draw a fit's residuals: a series for each array that the function returns.

    They stand in their order, or at the values ``against``, such as the times of measurement.

    >>> from jocfpa import ocfpa_fit
    >>> t = np.arange(4.0)
    >>> def misfit(slope):
    ...     return slope * t - t**1.1
    >>> residuals(misfit, ocfpa_fit(misfit, 0, 9, key=0), against=t).get_ylabel()
    'residual'
    """
    if np.ndim(fit.fun):
        raise ValueError("`fit` holds several fits. Pick one, as in `fit[0]`.")
    precision = precision_for(fit.fun.dtype == np.float64)
    with precision.entered():
        answer = precision.returned(residuals(unwrapped(fit.x), *as_tuple(args)))
    leaves = jax.tree.leaves_with_path(answer)
    parts = {".real": np.real, ".imag": np.imag}
    series = [
        (jax.tree_util.keystr(path) + name, part(values))
        for path, values in leaves
        for name, part in (parts if np.iscomplexobj(values) else {"": np.real}).items()
    ]
    if against is not None and any(np.shape(a)[:1] != np.shape(against) for _, a in series):
        raise ValueError("`against` must hold one number for each row of the residuals.")
    ax = _axes(ax)
    ax.axhline(0, color="0.6", linewidth=1)
    for label, values in series:
        values = np.atleast_1d(values)
        places = np.arange(len(values)) if against is None else np.asarray(against)
        ax.plot(places, values.reshape(len(values), -1), ".", label=label.lstrip("."))
    ax.set(xlabel="measurement" if against is None else "", ylabel="residual")
    if len(series) > 1:
        ax.legend()
    return ax


def profiles(fit: Fit, ax: Axes | None = None) -> Axes:
    """Draw each parameter's profile, as the signed root of its rise, with the interval's threshold.

    Distances are in standard errors, so a model that is linear in a parameter gives the diagonal.
    A curve that flattens below the threshold has no end on that side.

    >>> from jocfpa import ocfpa_fit
    >>> t, y = np.arange(1.0, 5), np.array([0.6, 0.4, 0.2, 0.15])
    >>> fit = ocfpa_fit(lambda k: jnp.exp(-k * t) - y, 0, 9, key=0, intervals=0.95)
    >>> profiles(fit).get_legend().get_texts()[0].get_text()
    'x'
    """
    if getattr(fit, "intervals", None) is None or fit.intervals is None:
        raise ValueError("`fit` has no profiles. Fit with `intervals=0.95`, say.")
    if np.ndim(fit.fun):
        raise ValueError("`fit` holds several fits. Pick one, as in `fit[0]`.")
    ax, traces = _axes(ax), np.moveaxis(np.asarray(fit.intervals.trace, float), 1, 0)
    threshold = float(two_sided(float(fit.intervals.level), jnp.asarray(fit.spread.freedom)))
    for name, error, trace in zip(names_in(fit.stderr), flat(fit.stderr), traces, strict=True):
        stages = trace.reshape(-1, 2)
        if not len(stages := stages[np.isfinite(stages).all(axis=1)]):
            continue
        if not 0 < error < np.inf:
            name, error = f"{name} (no stderr)", np.abs(stages[:, 0]).min() / threshold
        offsets, rises = np.array(sorted([(0, 0), *map(tuple, stages)])).T
        ax.plot(offsets / error, np.sign(offsets) * rises, ".-", label=name)
    for height in (-threshold, threshold):
        ax.axhline(height, color="0.6", linewidth=1, linestyle="--")
    ax.set(xlim=(-3 * threshold, 3 * threshold), ylim=(-1.5 * threshold, 1.5 * threshold))
    ax.set(xlabel="distance from the answer, in standard errors", ylabel="signed root of the rise")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def front(front: Front, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """Draw a Pareto front: two objectives as points, and a third as their colour.

    Four or five are drawn as parallel coordinates, each scaled from its least to its greatest
    value.

    >>> from jocfpa import ocfpa_pareto
    >>> front(ocfpa_pareto(lambda x: (x**2, (x - 2) ** 2), -5, 5, key=0)).get_xlabel()
    'objective 0'
    """
    if np.ndim(front.valid) != 1:
        raise ValueError("`front` holds several fronts. Pick one, with `jax.tree.map`.")
    values, ax = np.asarray(front.fun)[np.asarray(front.valid)], _axes(ax)
    names = [f"objective {i}" for i in range(values.shape[1])]
    if len(names) > 3:
        low, high = values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)
        ax.plot(((values - low) / np.where(high > low, high - low, 1)).T, color="C0", alpha=0.3)
        ax.set_xticks(range(len(names)), names)
        ax.set_ylabel("share of the objective's range")
        return ax
    colours = values[:, 2] if len(names) == 3 else None
    dots = ax.scatter(values[:, 0], values[:, 1], s=16, c=colours, label=label)
    ax.set(xlabel=names[0], ylabel=names[1])
    if len(names) == 3:
        ax.figure.colorbar(dots, ax=ax, label=names[2])
    if label is not None:
        ax.legend()
    return ax


def landscape(
    fun: Callable[..., Any],
    lower: Any,
    upper: Any,
    result: Result | None = None,
    ax: Axes | None = None,
    *,
    args: tuple[Any, ...] = (),
) -> Axes:
    """Draw a function of two variables, with a result's population and best point on it.

    >>> landscape(lambda x: x @ x, [-1, -1], [1, 1]).get_xlabel()
    'x[0]'
    """
    lower, upper = np.broadcast_arrays(lower, upper)
    if lower.shape != (2,):
        raise ValueError(f"`lower` and `upper` must have shape (2,), not {lower.shape}.")
    ax = _axes(ax)
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, 200).T), axis=-1)
    values = np.asarray(jax.vmap(lambda x: fun(x, *args))(grid.reshape(-1, 2)))
    values = np.ma.masked_invalid(values.reshape(grid.shape[:2]))
    # Shades by rank, so that the valleys show however high the ridges are.
    ranks = np.searchsorted(np.sort(values.compressed()), values.data)
    shades = np.ma.array(ranks, mask=values.mask)
    ax.contourf(grid[..., 0], grid[..., 1], shades, 20, cmap="Blues_r")
    if result is not None:
        flowers, best = (np.reshape(points, (-1, 2)).T for points in (result.population, result.x))
        ax.scatter(flowers[0], flowers[1], c="orange", edgecolors="black", label="population")
        ax.scatter(best[0], best[1], c="red", edgecolors="white", marker="*", s=200, label="best")
        ax.legend(loc="upper right")
    ax.set(xlabel="x[0]", ylabel="x[1]")
    return ax


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _named(results: Any) -> Mapping[Any, Any]:
    parts = results.values() if isinstance(results, Mapping) else [results]
    if any(isinstance(one, Study | Mapping) and not hasattr(one, "fun") for one in parts):
        raise TypeError("Plot one problem of a study, as in `study.results[problem]`.")
    if not isinstance(results, Mapping) or not results:
        raise ValueError("Give a dict from names to results, which is not empty.")
    return results


def _history(result: Any) -> NDArray[np.float64]:
    """Return the best values so far, with a row for each run."""
    if isinstance(result, list | tuple) and len(set(map(np.size, result))) > 1:
        raise ValueError("The curves differ in length. Sample them at the same evaluations.")
    curves = np.asarray(getattr(result, "history", result), float)
    if not curves.ndim or not curves.shape[-1]:
        raise ValueError("The result has no history. Solve with `history=100`, say.")
    return curves.reshape(-1, curves.shape[-1])


def _places(result: Any, count: int, evaluations: ArrayLike | None) -> NDArray[Any]:
    if getattr(result, "state", None) is not None:
        return np.asarray(history_marks(jnp.max(result.state.clock.max_evals), count))
    if evaluations is None or not np.ndim(evaluations):
        return np.arange(1, count + 1) * (
            1 if evaluations is None else np.divide(evaluations, count)
        )
    if np.shape(evaluations) != (count,):
        raise ValueError(f"`evaluations` must be one number or {count}, one for each column.")
    return np.asarray(evaluations)


def _errors(runs: list[tuple[Any, NDArray[Any]]], optimum: float | None) -> list[NDArray[Any]]:
    """Take pairs of a result or an array, and its values. Return how far they are from optimal."""
    values = [own for _, own in runs]
    if optimum is None:
        return values
    # An array does not say whether higher is better. Curves improve, and of final values the worst
    # are the farthest off.
    offsets = np.concatenate([own[np.isfinite(own)] - optimum for own in values])
    sign = -1.0 if -offsets.min(initial=0) > offsets.max(initial=0) else 1
    curves = [own for own in values if own.ndim == 2]
    falls = sum(int((c[:, 1:] < c[:, :-1]).sum() - (c[:, 1:] > c[:, :-1]).sum()) for c in curves)
    sign = float(np.sign(falls)) or sign
    sign = next((float(np.min(one._sign)) for one, _ in runs if isinstance(one, Result)), sign)
    return [np.maximum(sign * (own - optimum), 0) for own in values]


def _quantity(optimum: float | None) -> str:
    return "best value" if optimum is None else "error"


def _band(ax: Axes, evaluations: NDArray[Any], curves: NDArray[Any], label: Any) -> None:
    low, middle, high = np.quantile(curves, [0.25, 0.5, 0.75], axis=0, method="nearest")
    if label is not None and not np.isfinite(middle).any():
        label = f"{label} (most runs have no value)"
    (line,) = ax.plot(evaluations, middle, label=label)
    # Unseen lines, which let a later call fit the axis to this band as well.
    ax.plot(evaluations, low, evaluations, high, alpha=0, color=line.get_color())
    ax.fill_between(evaluations, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.ticklabel_format(axis="x", style="sci", scilimits=(0, 4))
    _fit_scale(ax, np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines]))
    if label is not None:
        ax.legend()


def _fit_scale(ax: Axes, values: NDArray[np.float64]) -> None:
    """Use a log axis for values that span some decades. Exact zeros get a tick at its foot."""
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if not positive.size or values.min() < 0 or positive.max() <= LOG_SPAN * positive.min():
        ax.set_yscale("linear")
        ax.autoscale(axis="y")
    elif positive.size == values.size:
        ax.set_yscale("log")
    else:
        top = int(np.ceil(np.log10(positive.max())))
        bottom = max(int(np.floor(np.log10(positive.min()))), top - 280, -290)
        stride = max(1, (top - bottom + 5) // 6)
        ax.set_yscale("symlog", linthresh=10.0**bottom, linscale=0.7 * stride)
        ax.set_yticks([0, *10.0 ** np.arange(bottom, top + 1, stride)])
        ax.yaxis.set_minor_locator(ticker.NullLocator())
        ax.set_ylim(-0.4 * 10.0**bottom, 10.0 ** (top + 0.2 * stride))
