"""Feature selection on scikit-learn's breast cancer data (Wolberg, Street and Mangasarian)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import jocfpa
from benchmarks.real import scipy_de
from benchmarks.support.common import table

SPLITS, BUDGET, RIDGE = 10, 5000, 1.0


def ridge(mask: Array, x: Array, y: Array) -> Array:
    """Return the weights of a ridge classifier that uses the features in the mask."""
    gram = x.T @ x * jnp.outer(mask, mask) + RIDGE * jnp.eye(len(mask))
    return jnp.linalg.solve(gram, mask * (x.T @ y))


def information_criterion(mask: Array, x: Array, y: Array) -> Array:
    """The Bayesian one, from the training data alone."""
    error = jnp.mean((x @ ridge(mask, x, y) - (y - y.mean())) ** 2)
    return len(y) * jnp.log(error) + jnp.log(len(y)) * mask.sum()


def one_split(seed: int) -> dict[str, list[float]]:
    features, labels = load_breast_cancer(return_X_y=True)
    parts = train_test_split(
        features, 2.0 * labels - 1, test_size=0.3, random_state=seed, stratify=labels
    )
    x, x_held, y, y_held = parts
    x, x_held = ((part - x.mean(axis=0)) / x.std(axis=0) for part in (x, x_held))
    none, every = np.zeros(x.shape[1]), np.ones(x.shape[1])

    options = {"args": (x, y), "integer": True, "max_evals": BUDGET}
    masks = {"all features": every}
    for method in ("ocfpa", "adaptive"):
        masks[method] = jocfpa.ocfpa_solve(
            information_criterion, none, every, seed, method=method, **options
        ).x
    problem = jocfpa.problems.Problem(
        lambda mask: information_criterion(mask, x, y), none, every, np.nan, integer=every > 0
    )
    masks["SciPy DE"] = scipy_de(problem, BUDGET, 1)[0].x

    def figures(mask: Array) -> list[float]:
        accuracy = np.mean(np.sign(x_held @ ridge(mask, x, y) + y.mean()) == y_held)
        return [mask.sum(), information_criterion(mask, x, y), 100 * accuracy]

    return {name: figures(mask) for name, mask in masks.items()}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    splits = [one_split(seed) for seed in range(SPLITS)]
    means = {name: np.mean([split[name] for split in splits], axis=0) for name in splits[0]}
    rows = [[name, *(f"{v:.1f}" for v in values)] for name, values in means.items()]
    print(table(["Selection", "Features", "Criterion", "Held-out accuracy (%)"], rows))


if __name__ == "__main__":
    main()
