"""How results print: a list of fields, a fit's table, or the summary of a batch."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jocfpa.constants import only_arrays
from jocfpa.status import Missing, Status
from jocfpa.tables import RIVAL, answers_of, flat, is_ambiguous, is_fit, names_in, rival_rise
from jocfpa.unstable import Tracer

STRONG = 0.9  # a correlation that a fit's table lists
LISTED = 10  # and how many, at most
JOINT_FIT = "a joint fit"  # the `method` of a fit with `shared`
SUMMARIZED = 24  # the most parameters in the summary of a batch

_REASONS = {
    Missing.NOTHING: "",
    Missing.UNDETERMINED: "the data do not determine it, alone or with others",
    Missing.LIMITED: "on a bound, or held by a constraint or by the edge of the model's domain",
    Missing.INTEGER: "an integer",
    Missing.TOO_FEW: "too few residuals to tell the noise",
    Missing.ROUNDED: "float32's rounding is as large as the scatter: use float64",
    Missing.NOT_TAKEN: "the fit failed or was cut short, or has no curvature here",
    Missing.SMALL_SCALE: "`f_scale` is far below the noise: raise it to a typical residual",
    Missing.NOISY: "the model is too noisy for differences: use float64, or tighter tolerances",
}
_QUANTITIES = {"linear": "Sum of squares", "likelihood": "−log L", "poisson": "Deviance"}


def describe(result: Any) -> str:
    whole, result = result, dataclasses.replace(result, x=only_arrays(result.x))
    readable = all(map(_is_readable, jax.tree.leaves((result.x, result.fun, result.status))))
    if readable and np.ndim(result.fun) and np.size(result.fun):
        return _summary(result)
    if readable and is_fit(result) and not np.ndim(result.fun):
        return _table(result)
    return fields(whole, ("x", "fun", "nfev", "nit", "success", "violation"), result.method)


def fields(result: Any, names: tuple[str, ...], method: str = "") -> str:
    shown = {name: repr(jax.tree.map(_Shown, getattr(result, name))) for name in names}
    shown["status"] = statuses(result.status)
    shown |= {"method": method} if method else {}
    lines = (f"{name:>11}: {text}".replace("\n", "\n" + " " * 13) for name, text in shown.items())
    return "\n".join([type(result).__name__, *lines])


def _summary(result: Any) -> str:
    names = names_in(result.x, np.ndim(result.fun))
    trees = [result.x, result.stderr] if is_fit(result) else [result.x]
    columns = [answers_of(result, tree) for tree in trees]
    width = max(9, *map(len, names[:SUMMARIZED]))
    titles = ["least", "median", "greatest", *["median stderr"] * is_fit(result)]

    def quantiles(values: np.ndarray, *shares: float) -> list[float]:
        values = values[~np.isnan(values)]
        return list(np.quantile(values if values.size else [np.nan], shares, method="lower"))

    def line(name: str, values: np.ndarray, errors: np.ndarray | None = None) -> str:
        cells = quantiles(values, 0, 0.5, 1) + ([] if errors is None else quantiles(errors, 0.5))
        return name.ljust(width) + "".join(f" {cell:>14.7g}" for cell in cells)

    lines = [line(*row) for row in zip(names[:SUMMARIZED], *columns, strict=False)]
    lines += [f"and {len(names) - SUMMARIZED:,} more parameters"] * (len(names) > SUMMARIZED)
    ran = np.asarray(result.status) != Status.SKIPPED
    lines += [line("fun", np.asarray(result.fun, float)[np.asarray(result.success)])]
    lines += [line("nfev", np.asarray(result.nfev, float)[ran])]
    if failed := (ran & ~np.asarray(result.success)).sum():
        lines += [f"{failed:,} of {ran.sum():,} runs have no success, and count only in `nfev`."]
    head = f"{type(result).__name__} of {' × '.join(map(str, np.shape(result.fun)))} runs"
    head += f", by {result.method}" if result.method else ""
    header = " " * width + "".join(f" {title:>14}" for title in titles)
    if is_fit(result) and (rivals := is_ambiguous(result).sum()):
        lines += [f"In {rivals:,} of {ran.sum():,} fits, the data cannot rule out another minimum."]
    if is_fit(result) and result.method == JOINT_FIT:
        head = f"Joint fit of {ran.sum():,} data sets"
        lines += _joint_notes(result, names)
    return "\n".join([head, header, *lines, statuses(result.status)])


def _joint_notes(fits: Any, names: list[str]) -> list[str]:
    status, success, notes = np.asarray(fits.status), np.asarray(fits.success), []
    if left_out := (status == Status.NO_FINITE_VALUE).sum():
        notes.append(
            f"{left_out:,} of {(status != Status.SKIPPED).sum():,} data sets have no finite sum, "
            "and are left out. One NaN among the residuals is enough: mask it to keep the rest."
        )
    if not success.any():
        return [*notes, "The fit has no success. Its `x` holds the best point so far."]
    for name, codes in zip(
        names[:SUMMARIZED], np.asarray(fits.spread.missing)[success].T, strict=False
    ):
        for code, count in zip(*np.unique(codes[codes > 0], return_counts=True), strict=True):
            notes.append(f"{name} has no standard error in {count:,} of them: {_REASONS[code]}.")
    one = jax.tree.map(lambda leaf: leaf[tuple(np.argwhere(success)[0])], fits)
    if (found := one.intervals) is not None:
        for name, lower, upper in zip(names, flat(found.lower), flat(found.upper), strict=True):
            interval = (
                f"{name} has the {100 * found.level:.4g}% interval {lower:.7g} to {upper:.7g}."
            )
            notes += [] if np.isnan([lower, upper]).all() else [interval]
    total = f"{_QUANTITIES.get(one.loss, 'Loss')} {one.minima.fun[0]:.8g} in all."
    return [*notes, f"{total} Degrees of freedom: {one.dof:,.0f}."]


def _table(fit: Any) -> str:
    names = names_in(fit.x)
    with np.errstate(all="ignore"):  # a date needs more digits to show its error
        needed = np.nan_to_num(np.log10(abs(flat(fit.x)) / flat(fit.stderr)), posinf=0).max() + 3
    digits = int(np.clip(needed, 8, 15 if fit.fun.dtype == np.float64 else 8))
    columns = {"value": (fit.x, digits + 7, digits), "stderr": (fit.stderr, 11, 4)}
    if fit.intervals is not None:
        level = f"{100 * float(fit.intervals.level):.4g}%"
        columns[f"{level} from"] = fit.intervals.lower, digits + 5, digits - 2
        columns["to"] = fit.intervals.upper, digits + 5, digits - 2
    lines = [name.ljust(max(9, *map(len, names))) for name in ("parameter", *names)]
    for title, (tree, width, shown) in columns.items():
        cells = [title, *(f"{number:.{shown}g}" for number in flat(tree))]
        lines = [f"{line} {cell:>{width}}" for line, cell in zip(lines, cells, strict=True)]
    reasons = ["", *(_REASONS[code] for code in np.asarray(fit.spread.missing).tolist())]
    lines = [f"{line}  {why}".rstrip() for line, why in zip(lines, reasons, strict=True)]
    foot = (
        f"{_QUANTITIES.get(fit.loss, 'Loss')} {float(fit.fun):.8g} after {int(fit.nfev):,} "
        f"evaluations. {int(fit.minima.count[0])} of {int(fit.nit)} descents ended here."
    )
    foot += f"\nDegrees of freedom: {float(fit.dof):,.0f}." if np.isfinite(fit.dof) else ""
    lines += [*_correlations(fit, names), *_warnings(fit), foot, statuses(fit.status)]
    return "\n".join(lines)


def _correlations(fit: Any, names: list[str]) -> list[str]:
    matrix = np.triu(np.nan_to_num(fit.correlation), 1)
    pairs = sorted(np.argwhere(abs(matrix) >= STRONG).tolist(), key=lambda p: -abs(matrix[*p]))
    listed = [f"{names[i]} and {names[j]} {matrix[i, j]:+.4f}" for i, j in pairs[:LISTED]]
    more = f", and {len(pairs) - LISTED} more" if len(pairs) > LISTED else ""
    return [f"Strong correlations: {', '.join(listed)}{more}."] if pairs else []


def _warnings(fit: Any) -> list[str]:
    notes, rise = [], float(rival_rise(fit))
    if rise < RIVAL:
        notes.append(
            f"Warning: the data cannot tell this minimum from another, whose χ² is only "
            f"{rise:.2g} higher. See `fit.minima`."
        )
    if fit.intervals is not None and not np.isnan(float(fit.intervals.lowest)):
        notes.append(
            f"A profile found a lower minimum, {float(fit.intervals.lowest):.8g}. "
            "Fit again with `x0=fit.intervals.lowest_at`."
        )
    return notes


class _Shown:
    """Prints an array briefly, inside any pytree."""

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf

    def __repr__(self) -> str:
        if not _is_readable(self.leaf):
            return repr(self.leaf)
        formats: Any = {"float_kind": "{:.8g}".format}
        array = np.asarray(self.leaf)
        return np.array2string(array, 80, threshold=12, edgeitems=2, formatter=formats)


def _is_readable(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and not isinstance(leaf, Tracer)


def statuses(status: Any) -> str:
    if not _is_readable(status) or not np.isin(status, list(Status)).all():
        return repr(status)
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    times = [f" × {count}" if np.ndim(status) else "" for count in counts]
    found = map(Status, codes.tolist())
    return "\n".join(f"{s.name}{n}: {s.message}" for s, n in zip(found, times, strict=True))
