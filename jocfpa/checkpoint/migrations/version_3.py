"""From format 3 to format 4. Format 3 stored each array of a state under its field's name."""

from typing import Any

import numpy as np

from jocfpa.checkpoint.contents import Caller, Contents
from jocfpa.checkpoint.digests import digest_of

CORE = {
    **{f"clock.{name}": name for name in ("max_evals", "nfev", "searched", "nit", "last_phase")},
    **{name: name for name in ("seed", "history", "x0", "stamp", "best.point")},
    **{f"best.score.{name}": f"best.{name}" for name in ("value", "violation")},
    **{f"guide.leader.score.{name}": f"leader.{name}" for name in ("value", "violation")},
    "guide.leader.point": "leader.point",
    "guide.sides": "best.constraints",
    "guide.weights": "constraint_weights",
    "guide.resigned": "seeks_least_violation",
}
LIMITED = 2  # in `spread.missing`: the parameter is on a bound, or in an active constraint

Arrays = dict[str, Any]


def to_version_4(old: Contents, caller: Caller) -> Contents:
    settings, notes = dict(old.settings), old.notes | {"solver_version": 1, "migrated": True}
    state = {n.removeprefix("state."): a for n, a in old.arrays.items() if n.startswith("state.")}
    arrays = {name: state[then] for then, name in CORE.items() if then in state}
    arrays |= _of_fit(state) if settings.get("fit") else _of_method(state)
    if "foreign" in old.arrays:
        arrays["pending"] = old.arrays["foreign"]
    elif notes.get("asked") and "method.told" in state:
        untold = state["method.batch.point"][state["method.told"] :]
        arrays["pending"] = untold[: settings["max_batch"]]
    elif notes.get("asked") and "method.points" in state:
        arrays["pending"] = state["method.points"]
    if "witness" in notes:  # a run over data sets kept the state of one finished run
        results = {name: a for name, a in old.arrays.items() if name.startswith("result.")}
        arrays = {name: a[None] for name, a in arrays.items()} | results
        arrays |= _later_fields_of_fits(results) if settings["fit"] else {}
        arrays["rows"] = np.array([notes["witness"]])
        if settings["datasets"] == digest_of(caller.datasets):
            settings["datasets"] = caller.settings.get("datasets")
    return Contents(settings, notes, arrays)


def _of_method(state: Arrays) -> Arrays:
    """Number the arrays of each part. Those that `tol` added were in fields named "agreement"."""
    groups: dict[str, list[Any]] = {}
    for name, array in state.items():
        if (part := name.partition(".")[0]) in ("method", "polish", "first"):
            groups.setdefault(part + ".tol" * (".agreement" in name), []).append(array)
    return {f"solver.{n}.{i}": a for n, group in groups.items() for i, a in enumerate(group)}


def _of_fit(state: Arrays) -> Arrays:
    """A fit's search was of another design. Keep the counts of descents, and of their outcomes."""
    none = np.zeros_like(state["clock.last_phase"])
    descents = state.get("fit.descents", none) + (state.get("fit.steps", none) > 0)
    return {
        "searched": state["clock.nfev"],
        "nit": np.asarray(state["clock.nit"] + descents, state["clock.nit"].dtype),
        "solver.fit.tol.1": state.get("fit.agreement.hits", none),
        "solver.fit.tol.2": state.get("fit.agreement.misses", none),
    }


def _later_fields_of_fits(results: Arrays) -> Arrays:
    """Add the fields that finished fits did not have, as far as the others tell them."""
    fun, bounds, arrays, start = results["result.fun"], results["result.spread.bounds"], {}, 0
    x = {n.removeprefix("result.x"): a for n, a in results.items() if n.startswith("result.x")}
    flat = np.concatenate([leaf.reshape(len(fun), -1) for leaf in x.values()], axis=1)
    near = np.abs(flat[:, None] - bounds).min(axis=1) <= 1e-5 * (bounds[:, 1] - bounds[:, 0])
    at_bound = near & (results["result.spread.missing"] == LIMITED)
    for name, leaf in x.items():
        end = start + leaf[0].size
        arrays[f"result.at_bound{name}"], start = at_bound[:, start:end].reshape(leaf.shape), end
        arrays[f"result.minima.x{name}"] = np.stack([leaf, *[leaf * np.nan] * 3], axis=1)
    dof = results["result.spread.freedom"] - at_bound.sum(axis=1).astype(fun.dtype)
    return arrays | {
        "result.minima.fun": np.stack([fun, *[np.full_like(fun, np.inf)] * 3], axis=1),
        "result.minima.count": np.zeros((len(fun), 4), np.int32),
        "result.dof": np.where(np.isfinite(dof), dof, np.nan),
        "result.aic": fun * np.nan,
        "result.bic": fun * np.nan,
    }
