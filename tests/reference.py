"""OCFPA as the paper has it: plain NumPy, one flower at a time. It shares no code with jocfpa."""

import math

import numpy as np


def mantegna(rng, exponent, size):
    above = math.gamma(1 + exponent) * math.sin(math.pi * exponent / 2)
    below = math.gamma((1 + exponent) / 2) * exponent * 2 ** ((exponent - 1) / 2)
    u = rng.normal(0, (above / below) ** (1 / exponent), size)
    return u / np.abs(rng.normal(size=size)) ** (1 / exponent)


def leung_wang(dim):
    depth = 1
    while (3**depth - 1) // 2 < dim:
        depth += 1
    array = np.zeros((3**depth, (3**depth - 1) // 2), int)
    for k in range(depth):
        j = (3**k - 1) // 2
        array[:, j] = np.arange(3**depth) // 3 ** (depth - 1 - k) % 3
        for s in range(j):
            for t in (1, 2):
                array[:, j + 2 * s + t] = (t * array[:, s] + array[:, j]) % 3
    return array[:, :dim]


# What the compiled solver does otherwise. benchmarks/fidelity.py switches these on one by one.
DIFFERENCES = ("even timing", "simultaneous moves", "catfish in their slots")


def reference_ocfpa(
    fun, lower, upper, seed, max_evals, orthogonal=True, catfish=True, differences=()
):
    """Return the best value. ``fun`` takes (..., D)."""
    rng = np.random.default_rng(seed)
    size, dim = 20, len(lower)
    array, variables = leung_wang(dim), np.arange(dim)
    x = rng.uniform(lower, upper, (size, dim))
    f = fun(x)
    g, f_g = x[f.argmin()].copy(), f.min()
    spent, stagnation, generation, resting = size, 0, 0, ()
    even, simultaneous, in_slots = (name in differences for name in DIFFERENCES)

    def other_than(i):
        return (i + 1 + int(rng.random() * (size - 1))) % size

    while spent < max_evals:
        chosen = rng.integers(size)
        flights, epsilons = mantegna(rng, 1.5, x.shape), rng.random(x.shape)
        generation += 1
        donors = x.copy() if simultaneous else x
        for i in range(size):
            is_global = rng.random() < 0.8
            if even and orthogonal and i == chosen:
                is_global = generation % 5 != 0
            if i in resting:
                continue
            if is_global:
                trial = x[i] + 0.1 * flights[i] * (g - x[i])
            elif i != chosen or not orthogonal:
                j = int(rng.random() * size)
                trial = x[i] + epsilons[i] * (donors[j] - donors[other_than(j)])
            else:
                levels = np.stack([x[i], g, x[other_than(i)]])
                rows = levels[array, variables]
                values = fun(rows)
                spent += len(rows)
                if values.min() < f[i]:
                    x[i], f[i] = rows[values.argmin()], values.min()
                means = [values @ (array == level) / (len(rows) / 3) for level in range(3)]
                trial = levels[np.argmin(means, axis=0), variables]
            trial = np.minimum(np.maximum(trial, lower), upper)
            value = fun(trial)
            spent += 1
            if value < f[i]:
                x[i], f[i] = trial, value
        stagnation, resting = stagnation + 1, ()
        if f.min() < f_g:
            g, f_g, stagnation = x[f.argmin()].copy(), f.min(), 0
        if catfish and stagnation >= 7:
            worst = np.argsort(f)[-2:]
            x[worst] = lower + upper - x[worst]
            f[worst] = fun(x[worst])
            spent, stagnation = spent + 2, 0
            resting = worst if in_slots else ()
    return min(f_g, f.min())


def sphere(x, xp=np):
    return (x**2).sum(-1)


def rastrigin(x, xp=np):
    return (x**2 - 10 * xp.cos(2 * np.pi * x) + 10).sum(-1)


def rosenbrock(x, xp=np):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (x[..., :-1] - 1) ** 2).sum(-1)
