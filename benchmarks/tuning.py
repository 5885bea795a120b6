"""Tuning scikit-learn's models in 50 trials, beside random search and Optuna's TPE.

A trial's score is the cross-validated share of errors, which is a staircase in the settings.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

import jocfpa
from benchmarks.support.common import stored, table

TRIALS = 50


class Job(NamedTuple):
    data: str
    model: Callable[..., Any]
    bounds: dict[str, tuple[float, float]]  # ints mark an integer; all are on a log scale


def jobs() -> dict[str, Job]:
    from sklearn import decomposition, neighbors, pipeline, preprocessing, svm, tree

    def neighbours(components: int, count: int, power: float) -> Any:
        steps = (
            preprocessing.FunctionTransformer(lambda x: x**power),
            decomposition.PCA(components, random_state=0),
        )
        return pipeline.make_pipeline(*steps, neighbors.KNeighborsClassifier(count))

    return {
        "SVM, breast cancer": Job(
            "breast_cancer",
            partial(svm.SVC, max_iter=3000),
            {"C": (1e-3, 1e5), "gamma": (1e-9, 1e1)},
        ),
        "Tree, digits": Job(
            "digits",
            partial(tree.DecisionTreeClassifier, random_state=0),
            {
                "max_depth": (1, 30),
                "min_samples_leaf": (1, 100),
                "max_features": (0.02, 1.0),
                "ccp_alpha": (1e-5, 0.1),
            },
        ),
        "Neighbours, digits": Job(
            "digits", neighbours, {"components": (1, 60), "count": (1, 200), "power": (0.05, 10.0)}
        ),
    }


def best_error(solver: str, job: Job, seed: int) -> float:
    from sklearn import datasets, model_selection

    features, labels = getattr(datasets, f"load_{job.data}")(return_X_y=True)
    whole = np.array([isinstance(low, int) for low, _ in job.bounds.values()])
    lower, upper = np.array(list(job.bounds.values()), float).T

    def error(x: Any) -> float:
        settings = {
            n: round(v) if w else float(v) for n, v, w in zip(job.bounds, x, whole, strict=True)
        }
        return (
            1
            - model_selection.cross_val_score(
                job.model(**settings), features[:900], labels[:900], cv=3
            ).mean()
        )

    if solver == "random":
        return min(
            map(
                error,
                np.exp(
                    np.random.default_rng(seed).uniform(
                        np.log(lower), np.log(upper), (TRIALS, len(lower))
                    )
                ),
            )
        )
    if solver == "TPE":
        import optuna

        def trial_error(trial: Any) -> float:
            pick = {True: trial.suggest_int, False: trial.suggest_float}
            return error(
                [
                    pick[w](n, *b, log=True)
                    for (n, b), w in zip(job.bounds.items(), whole, strict=True)
                ]
            )

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
        study.optimize(trial_error, TRIALS)
        return study.best_value
    method = jocfpa.AdaptiveOCFPA(max_batch=1)
    opt = jocfpa.AskTell(
        lower, upper, seed, method=method, max_evals=TRIALS, integer=whole, log_scale=True
    )
    while not opt.done:
        opt.tell([error(x) for x in opt.ask()])
    return float(opt.result.fun)


def errors(solver: str, job: Job, seeds: range) -> NDArray:
    with warnings.catch_warnings(action="ignore"):
        return np.array([best_error(solver, job, seed) for seed in seeds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 120], help="first and end")
    parser.add_argument(
        "--runs", type=Path, default=Path("runs/tuning"), help="the peers' finished parts"
    )
    options, rows = parser.parse_args(), []
    jax.config.update("jax_enable_x64", True)
    seeds = range(*options.seeds)
    for name, job in jobs().items():
        found = [errors("ours", job, seeds)]
        found += [
            stored(options.runs / f"{name}-{peer}-{seeds}.npy", partial(errors, peer, job, seeds))
            for peer in ("random", "TPE")
        ]
        rows.append(
            [
                name,
                *(
                    f"{100 * e.mean():.2f} ± {200 * e.std(ddof=1) / len(e) ** 0.5:.2f}"
                    for e in found
                ),
            ]
        )
    print(
        table(
            [
                "Mean error in %, ± two standard errors",
                "adaptive, max_batch=1",
                "Random search",
                "TPE",
            ],
            rows,
        )
    )


if __name__ == "__main__":
    main()
