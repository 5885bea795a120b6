"""What a small call costs: a warm solve, a step of ``AskTell``, and fits in fresh lambdas."""

from functools import partial
from typing import Any

import jax
import numpy as np

import jocfpa
from benchmarks.many_fits import restarted
from benchmarks.support.common import hardware, interleaved, seconds, table
from benchmarks.support.models import MODELS


def fresh_lambdas() -> list[list[str]]:
    """Run it first: our time includes the one compilation."""
    model = MODELS["wave"]
    data = model.data(100)[1]

    def ours() -> list[Any]:
        call = partial(jocfpa.ocfpa_fit, lower=model.lower, upper=model.upper, key=0)
        return [float(call(lambda p, y=y: model.residuals(p, y)).fun) for y in data]

    return [
        ["100 fits in fresh lambdas, with compilation", f"{1e3 * seconds(ours):,.0f}"],
        [
            "The same by least_squares, 5 starts",
            f"{1e3 * seconds(partial(restarted, model, data)):,.0f}",
        ],
    ]


def steps(opt: Any) -> None:
    """Take many, because with ``max_batch`` only some of them make a compiled call."""
    for _ in range(100):
        points = opt.ask()
        opt.tell((points**2 + np.sin(9 * points)).sum(axis=1))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows, box = fresh_lambdas(), (np.full(10, -5.0), 5, 0)
    calls = {
        "A warm solve of 100 evaluations": partial(
            jocfpa.ocfpa_solve, lambda x: x @ x, *box, method="ocfpa", max_evals=100
        )
    }
    methods = {
        "ocfpa": "ocfpa",
        "adaptive": "adaptive",
        "max_batch=1": jocfpa.AdaptiveOCFPA(max_batch=1),
    }
    for name, method in methods.items():
        opt = jocfpa.AskTell(*box, method=method, max_evals=10**6)
        calls[f"100 times ask and tell, {name}"] = partial(steps, opt)
    interleaved(calls, 1)  # compiles
    rows += [[name, f"{1e3 * took:.2f}"] for name, took in interleaved(calls, 30).items()]
    print(hardware(), table(["", "ms"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
