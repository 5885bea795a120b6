"""Write files with the defaults of 84ac75b, without x64. Run it with that commit installed."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

from jocfpa import AskTell, black_box, ocfpa_run

FOLDER = Path(__file__).parent
T = np.linspace(0, 4, 20)
Y = 2 * np.exp(-T / 2) + 0.05 * np.sin(37 * T**2)


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


def decay(p):
    return p[0] * jnp.exp(-p[1] * T) - Y


BOX = {"lower": [-5, -5], "upper": 5, "key": 7, "max_evals": 900}
CALLS = {
    "plain": BOX | {"fun": bowl},
    "black-box": BOX | {"fun": black_box(bowl)},
    "starts": BOX | {"fun": lambda x: (x - 1) ** 2, "lower": -5, "x0": np.array([2.0, 3.0])},
    "robust": BOX | {"fun": decay, "lower": [0, 0], "fit": True, "loss": "huber"},
    "noisy": BOX | {"fun": lambda x, key: bowl(x), "stochastic": True},
    "equality": BOX | {"fun": bowl, "equalities": jnp.sum, "polish": True},
}


def finish(opt, batches=np.inf):
    while batches > 0 and not opt.done:
        opt.tell(bowl(opt.ask()))
        batches -= 1
    return opt


if __name__ == "__main__":
    expected = {name: ocfpa_run(**call).x for name, call in CALLS.items()}
    for name, call in CALLS.items():
        ocfpa_run(**call, checkpoint=FOLDER / f"v4-unsaid-{name}.npz", pause_at=40)
    finish(AskTell(**BOX), 3).save(FOLDER / "v4-unsaid-ask.npz")
    np.savez(FOLDER / "v4-unsaid-expected.npz", ask=finish(AskTell(**BOX)).result.x, **expected)
