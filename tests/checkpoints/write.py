"""Write the files of one format version. Run it from outside, with that release installed."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jocfpa import AskTell, ocfpa_run

FIELDS = ("x", "fun", "nfev", "nit", "history")
BOX = np.full(3, -5.1), np.full(3, 5.1)
RUNS = {
    "paper": {},
    "polished": {"polish": True, "seeds": 2},
    "constrained": {"method": "adaptive", "constraints": lambda x, *_: x.sum() - 1},
}
# The evaluations before a batch of each search is left waiting.
WAITING = {"rows": 100, "first": 0, "early": 500, "middle": 4500, "late": 6200, "last": 7500}
BUDGET = 8000


def ripples(x, centre, depth):
    return jnp.sum((x - centre) ** 2 + depth * jnp.sin(3 * (x - centre)) ** 2)


def run(name, file, **options):
    options |= {"args": (np.array([1, -2, 0.5]), 5.0), "max_evals": 3000, "history": 6}
    return ocfpa_run(ripples, *BOX, 7, checkpoint=file, **RUNS[name], **options)


def optimizer(name):
    method = "ocfpa" if name == "rows" else "adaptive"
    return AskTell(*BOX, 7, method=method, max_evals=BUDGET, history=4)


def advance(opt, evaluations):
    while evaluations > 0 and not opt.done:
        x = opt.ask()
        opt.tell((x**2 + 5 * np.sin(3 * x) ** 2).sum(axis=1))
        evaluations -= len(x)


def main(version):
    jax.config.update("jax_enable_x64", True)
    folder, expected = Path(__file__).parent, {}
    for name in RUNS:
        result = run(name, folder / f"v{version}-run-{name}.npz", pause_at=700)
        expected |= {f"{name}.{field}": getattr(result, field) for field in FIELDS}
    expected["paper.end"] = run("paper", None).population
    for name, evaluations in WAITING.items():
        advance(opt := optimizer(name), evaluations)
        expected |= {f"{name}.{field}": getattr(opt.result, field) for field in FIELDS}
        expected[f"{name}.batch"] = opt.ask()
        opt.save(folder / f"v{version}-ask-{name}.npz")
    np.savez(folder / f"v{version}-expected.npz", **expected)


if __name__ == "__main__":
    main(int(sys.argv[1]))
