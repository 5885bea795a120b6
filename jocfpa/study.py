"""``Study``: the results of ``compare``, and the statistics that papers print of them."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jocfpa.result import Result
from jocfpa.status import Status
from jocfpa.tables import imported

LEVEL = 0.05  # of the tests
ROUNDINGS = 16  # two libraries may give the same point values that are this many roundings apart
SIGNS = {"worse": "+", "tie": "=", "better": "-", "": ""}  # as seen from the first method


class Goal(NamedTuple):
    """What counts as better on one problem."""

    maximize: bool
    target: float | None

    def losses(self, runs: Any) -> np.ndarray:
        """Make lower better. A failed run is the worst, and all runs that reach the target tie."""
        sign, values = -1 if self.maximize else 1, final_values(runs)
        least = -np.inf if self.target is None else sign * float(self.target)
        losses = np.where(np.isnan(values), np.inf, sign * values)
        return np.maximum(np.where(_statuses(runs) == Status.UNBOUNDED, -np.inf, losses), least)


class Cell(NamedTuple):
    """One method on one problem: a row of ``Study.summary``."""

    runs: int
    infeasible: int
    unbounded: int
    failed: int
    mean: float
    std: float
    median: float
    rank: float
    p_value: float
    verdict: str


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What ``compare`` returns. It prints as the table of a paper.

    Attributes:
        results: ``results[problem][method]`` is the ``Result`` of all seeds. For another library,
            it is the array of final values.
    """

    results: dict[Any, dict[Any, Any]]
    goals: dict[Any, Goal]  # of all the problems, also those that Ctrl-C has left unfinished

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each run.

        Its columns are "problem", "method", "seed", "fun", "nfev" and "status". The seed is the
        run's position in its ``Result``. ``fun`` is NaN for a run without success.
        """
        records = []
        for problem, row in self.results.items():
            for method, runs in row.items():
                values = final_values(runs)
                counts, statuses = [np.nan] * len(values), [""] * len(values)
                if isinstance(runs, Result):
                    counts = runs.nfev.tolist()
                    statuses = [Status(code).name for code in runs.status.tolist()]
                columns = zip(values, counts, statuses, strict=True)
                records += [(problem, method, seed, *run) for seed, run in enumerate(columns)]
        names = ["problem", "method", "seed", "fun", "nfev", "status"]
        return imported("pandas").DataFrame(records, columns=names)

    def summary(self) -> Any:
        """Return a pandas DataFrame with a row for each problem and method.

        Of the "runs", some may be "infeasible" or "unbounded", or have "failed" in another way, as
        with NaN. The "mean", "std" and "median" are those of the others.

        In the ranks and the tests, an infeasible or failed run counts as the worst, and an
        unbounded one as the best. All runs that reach the problem's ``target`` count as equal. So
        do values that differ only by rounding. The "rank" goes first by the share of infeasible
        and failed runs, and then by the mean.

        Each method is tested against the first. Runs from the same seeds get Wilcoxon's signed-rank
        test, and another library's get the rank-sum test. The "p_value" has Holm's correction for
        the tests on that problem. At the level 0.05, the "verdict" is that this method is "better"
        or "worse" than the first, or a "tie".
        """
        pandas, rows = imported("pandas"), self._cells()
        pairs = [(problem, method) for problem, row in rows.items() for method in row]
        index = pandas.MultiIndex.from_tuples(pairs, names=["problem", "method"])
        return pandas.DataFrame([rows[problem][method] for problem, method in pairs], index)

    def _cells(self) -> dict[Any, dict[Any, Cell]]:
        return {name: _cells_of(row, self.goals[name]) for name, row in self.results.items()}

    def __repr__(self) -> str:
        rows = self._cells()
        first, *others = methods = list(next(iter(rows.values())))
        columns = [[row[method] for row in rows.values()] for method in methods]
        verdicts = [[cell.verdict for cell in column] for column in columns[1:]]
        tallies = [
            "/".join(str(own.count(v)) for v in ("worse", "tie", "better")) for own in verdicts
        ]
        lines = [
            ["problem", *map(str, methods)],
            *([str(problem), *map(_shown, row.values())] for problem, row in rows.items()),
            ["mean rank", *(f"{np.mean([c.rank for c in column]):.2f}" for column in columns)],
            *[["wins/ties/losses", "", *tallies]] * bool(others),
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = ["   ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([*table, "", *self._notes(first, columns)])

    def _notes(self, first: Any, columns: list[list[Cell]]) -> list[str]:
        cells = [cell for column in columns for cell in column]
        everyone = [runs for row in self.results.values() for runs in row.values()]
        notes = ["Each cell has the mean ± the standard deviation, and the rank after #."]
        if len(columns) > 1:
            notes.append(
                f"{first} wins (+), ties (=) or loses (-) against that cell by Wilcoxon's "
                f"signed-rank test at {LEVEL}, with Holm's correction in each row."
            )
        if len(columns) > 1 and not all(isinstance(runs, Result) for runs in everyone):
            notes.append("Another library's values get the rank-sum test instead.")
        if len({_rounding(runs) for runs in everyone}) > 1:
            notes.append("Some runs are in float32, and may lose for that. Set `jax_enable_x64`.")
        if any(goal.target is not None for goal in self.goals.values()):
            notes.append("In the ranks and the tests, all runs that reach the target are equal.")
        if any(cell.infeasible or cell.failed for cell in cells):
            notes.append("Infeasible and failed runs are in no mean. They count as the worst.")
        # The least p-value of n pairs is 2 / 2ⁿ.
        if (len(columns) - 1) * 2.0 ** (1 - min(cell.runs for cell in columns[0])) > LEVEL:
            notes.append("With so few runs, the test may be unable to show any difference.")
        if unfinished := len(self.goals) - len(self.results):
            notes.append(f"Interrupted: {unfinished} of {len(self.goals)} problems are left out.")
        return notes


def final_values(runs: Any) -> np.ndarray:
    """Return the values of a ``Result`` or an array, with NaN for each run without success."""
    if isinstance(runs, Result):
        runs = np.where(runs.success, np.asarray(runs.fun, float), np.nan)
    values = np.asarray(getattr(runs, "fun", runs), float)
    return np.where(np.isfinite(values), values, np.nan)


def _statuses(runs: Any) -> np.ndarray:
    return np.asarray(getattr(runs, "status", -1))


def _rounding(runs: Any) -> float:
    return float(jnp.finfo(getattr(runs, "fun", runs).dtype).eps)


def _without_rounding(losses: list[np.ndarray], rounding: float) -> list[np.ndarray]:
    """Give values that differ only by rounding the least of them."""
    levels: list[float] = []
    for loss in np.unique(np.concatenate(losses)).tolist():
        if not levels or not math.isclose(loss, levels[-1], rel_tol=ROUNDINGS * rounding):
            levels.append(loss)
    return [np.take(levels, np.searchsorted(levels, own, "right") - 1) for own in losses]


def _merit(losses: np.ndarray) -> tuple[float, float, float]:
    """Return what ranks a method: its shares of failed and of unbounded runs, and then its mean."""
    mean = _moments(losses[np.isfinite(losses)], np.inf)[0]
    return np.mean(losses == np.inf), -np.mean(losses == -np.inf), mean


def _cells_of(row: dict[Any, Any], goal: Goal) -> dict[Any, Cell]:
    from scipy import stats  # it is slow to import

    everyone = list(row.values())
    values = list(map(final_values, everyone))
    losses = _without_rounding(list(map(goal.losses, everyone)), max(map(_rounding, everyone)))
    merits = list(map(_merit, losses))
    ranks = stats.rankdata(np.unique(merits, axis=0, return_inverse=True)[1].ravel())
    tests = [
        wilcoxon(losses[0], own, paired=isinstance(everyone[0], Result) and isinstance(r, Result))
        for r, own in zip(everyone[1:], losses[1:], strict=True)
    ]
    p_values = [np.nan, *holm([p for p, _ in tests])]
    verdicts = ["", *(verdict for _, verdict in tests)]
    cells = {}
    for i, (method, runs) in enumerate(row.items()):
        lost = [int(np.sum(_statuses(runs) == s)) for s in (Status.INFEASIBLE, Status.UNBOUNDED)]
        good = values[i][~np.isnan(values[i])]
        counts = len(values[i]), *lost, len(values[i]) - len(good) - sum(lost)
        verdict = "tie" if p_values[i] >= LEVEL else verdicts[i]
        fields = *counts, *_moments(good, np.nan), ranks[i], p_values[i], verdict
        cells[method] = Cell._make(fields)
    return cells


def _moments(values: np.ndarray, otherwise: float) -> tuple[float, float, float]:
    """Return the mean, the standard deviation and the median."""
    if not len(values):
        return otherwise, otherwise, otherwise
    # Equal values keep their exact mean, and no square underflows, even that of 1e-200.
    median = float(np.median(values))
    size = float(np.abs(values - median).max()) or 1.0
    shares = np.sort(values - median) / size
    std = size * float(shares.std(ddof=1)) if len(values) > 1 else otherwise
    return median + size * float(shares.mean()), std, median


def wilcoxon(first: np.ndarray, other: np.ndarray, paired: bool) -> tuple[float, str]:
    """Return the two-sided p-value, and whether the other's losses are "better" or "worse"."""
    from scipy import stats

    if not paired:
        test = stats.mannwhitneyu(other, first)
        is_worse = test.statistic > len(first) * len(other) / 2
        is_same = len(np.unique(np.append(first, other))) == 1
        return 1.0 if is_same else float(test.pvalue), "worse" if is_worse else "better"
    excess = other[other != first] - first[other != first]
    if not len(excess):
        return 1.0, "tie"
    signed_ranks = np.sign(excess) * stats.rankdata(np.abs(excess))  # finite, as SciPy needs
    verdict = "worse" if signed_ranks.sum() > 0 else "better"
    return float(stats.wilcoxon(signed_ranks).pvalue), verdict


def holm(p_values: list[float]) -> list[float]:
    """Correct p-values for their number (Holm, 1979). SciPy has no function for it."""
    order = np.argsort(p_values)
    scaled = np.take(p_values, order) * np.arange(len(order), 0, -1)
    return np.minimum(np.maximum.accumulate(scaled), 1)[np.argsort(order)].tolist()


def _shown(cell: Cell) -> str:
    # The mean has enough digits to show its deviation.
    needed = np.log10(abs(cell.mean) / cell.std) + 3 if cell.mean and cell.std > 0 else 8
    text = f"{cell.mean:.{int(np.clip(needed, 3, 8))}g}"
    text += "" if np.isnan(cell.std) else f" ± {cell.std:.2g}"
    counts = {"infeasible": cell.infeasible, "unbounded": cell.unbounded, "failed": cell.failed}
    lost = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    parts = [text * (not np.isnan(cell.mean)), lost and f"({lost})", f"#{cell.rank:g}"]
    return " ".join(filter(None, [*parts, SIGNS[cell.verdict]]))
