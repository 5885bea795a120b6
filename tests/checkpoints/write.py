"""Write the files of one format version. Run it from outside, with that release installed."""

import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa import AdaptiveOCFPA, AskTell, Status, ocfpa_run

FIELDS = ("x", "fun", "nfev", "nit", "history")
BOX = np.full(3, -5.1), np.full(3, 5.1)
RUNS = {
    "paper": {},  # a resumed run takes its method from the file
    "polished": {"polish": True, "seeds": 2},
    "constrained": {"method": "adaptive", "constraints": lambda x, *_: x.sum() - 1},
}
# The evaluations before a batch of each search is left waiting.
WAITING = {"rows": 100, "first": 0, "early": 500, "middle": 4500, "late": 6200, "last": 7500}
BUDGET = 8000
FITS = {"paused": (None, 60), "seeds": (2, 60), "ended": (None, None)}  # seeds, and the pause


def ripples(x, centre, depth):
    return jnp.sum((x - centre) ** 2 + depth * jnp.sin(3 * (x - centre)) ** 2)


def run(name, file, **options):
    options |= {"args": (np.array([1, -2, 0.5]), 5.0), "max_evals": 3000, "history": 6}
    return ocfpa_run(ripples, *BOX, 7, checkpoint=file, **RUNS[name], **options)


def fit(file, seeds, **options):
    t = np.linspace(0, 4, 20)
    y = 2 * np.exp(-t / 2) * np.cos(5 * t) + 0.05 * np.sin(37 * t**2)

    def residuals(p):
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t) - y

    options |= {"fit": True, "seeds": seeds, "history": 4, "max_evals": 3000}
    return ocfpa_run(residuals, [0, 0, 0], [5, 3, 9], 7, checkpoint=file, **options)


def survey(file, **options):
    centres = np.linspace(-3, 3, 60).reshape(20, 3)
    options |= {"datasets": centres, "args": 5.0, "max_evals": 300}
    return ocfpa_run(ripples, *BOX, 7, checkpoint=file, **options)


def survey_of_fits(file, **options):
    """The rates go from 0.5 to 2, and the offset of every third curve lies below its bound.

    The curves are stored, since processors differ in the last digit of NumPy's ``exp``.
    """
    t, curves = np.linspace(0, 4, 20), np.load(Path(__file__).with_name("survey-curves.npy"))

    def residuals(p, y):
        return p["decay"][0] * jnp.exp(-p["decay"][1] * t) + p["offset"] - y

    lower, upper = {"decay": np.zeros(2), "offset": 0.0}, {"decay": np.full(2, 5.0), "offset": 1.0}
    options |= {"fit": True, "datasets": curves, "intervals": 0.95}
    return ocfpa_run(residuals, lower, upper, 7, checkpoint=file, **options)


def optimizer(name):
    method = {"rows": "ocfpa", "slices": AdaptiveOCFPA(max_batch=2)}.get(name, "adaptive")
    return AskTell(*BOX, 7, method=method, max_evals=BUDGET, history=4)


def advance(opt, evaluations):
    while evaluations > 0 and not opt.done:
        x = opt.ask()
        opt.tell((x**2 + 5 * np.sin(3 * x) ** 2).sum(axis=1))
        evaluations -= len(x)


def searches(version):
    folder, expected = Path(__file__).parent, {}
    for name, options in RUNS.items():
        named = {} if "method" in options else {"method": "ocfpa"}
        result = run(name, folder / f"v{version}-run-{name}.npz", pause_at=700, **named)
        expected |= {f"{name}.{field}": getattr(result, field) for field in FIELDS}
    expected["paper.end"] = run("paper", None, method="ocfpa").population
    for name, evaluations in WAITING.items():
        advance(opt := optimizer(name), evaluations)
        expected |= {f"{name}.{field}": getattr(opt.result, field) for field in FIELDS}
        expected[f"{name}.batch"] = opt.ask()
        opt.save(folder / f"v{version}-ask-{name}.npz")
    np.savez(folder / f"v{version}-expected.npz", **expected)


def fits(version):
    folder, expected = Path(__file__).parent, {}
    for name, (seeds, pause_at) in FITS.items():
        result = fit(folder / f"v{version}-fit-{name}.npz", seeds, pause_at=pause_at)
        expected |= {f"{name}.{field}": getattr(result, field) for field in (*FIELDS, "stderr")}
    if version >= 3:
        expected["survey.x"] = survey(folder / f"v{version}-survey.npz", callback=bool).x
    np.savez(folder / f"v{version}-fits-expected.npz", **expected)


def since_version_3(version):
    folder = Path(__file__).parent
    file = folder / f"v{version}-survey-of-fits.npz"
    # With small chunks, some fits have not begun when the callback stops the rest.
    small = {"CPU_CHUNK": 2} | ({"ROUND_SECONDS": 0} if version > 4 else {})
    runner = "jocfpa.host.runner" if version == 4 else "jocfpa.drivers.runner"
    with mock.patch.multiple(runner, **small) if version >= 4 else nullcontext():
        fits = survey_of_fits(
            file, callback=lambda so_far: (so_far.status == Status.CONVERGED).sum() >= 3
        )
    expected = {f"fits.{name}": leaf for name, leaf in kept_of(fits).items()}
    advance(opt := optimizer("slices"), 502)
    expected |= {f"slices.{field}": getattr(opt.result, field) for field in FIELDS}
    expected["slices.batch"] = opt.ask()
    opt.save(folder / f"v{version}-ask-slices.npz")
    np.savez(folder / f"v{version}-more-expected.npz", **expected)


def kept_of(fits):
    """The arrays of a finished fit that every format holds."""
    fields = ("x", "fun", "nfev", "nit", "status", "success", "stderr", "covariance", "intervals")
    leaves = jax.tree.leaves_with_path({field: getattr(fits, field) for field in fields})
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    searches(int(sys.argv[1]))
    fits(int(sys.argv[1]))
    if int(sys.argv[1]) >= 3:
        since_version_3(int(sys.argv[1]))
