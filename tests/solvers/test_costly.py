"""With ``max_batch=1``, no call of a costly objective is wasted."""

import numpy as np
import pytest

from jocfpa import AdaptiveOCFPA, AskTell


def asked(cost, lower, upper, budget, key=0, **options):
    opt, points = (
        AskTell(lower, upper, key, method=AdaptiveOCFPA(max_batch=1), max_evals=budget, **options),
        [],
    )
    while not opt.done:
        points.extend(opt.ask())
        opt.tell([cost(points[-1])])
    assert opt.result.nfev == len(points) == budget
    return np.array(points), opt.result


@pytest.mark.parametrize("key", [0, 1])
def test_no_whole_point_is_asked_for_twice_or_as_minus_zero(key):
    points, result = asked(
        lambda x: ((x - [2, -1, 0]) ** 2).sum() + np.sin(x[0] * x[1]),
        [-4] * 3,
        3,
        100,
        key,
        integer=True,
    )
    assert len(np.unique(points, axis=0)) == 100
    assert (points == 0).any() and not np.signbit(points[points == 0]).any()
    assert result.x.tolist() == [2, -1, 0]


def test_a_box_that_is_used_up_still_ends():
    points, _ = asked(np.sum, [0] * 3, 1, 60, integer=True)
    assert len(np.unique(points[:8], axis=0)) == 8


@pytest.mark.slow
@pytest.mark.parametrize("steps", [20, 100])
def test_a_staircase_gets_few_differences(steps):
    points, result = asked(
        lambda x: np.floor(steps * np.abs(x - [0.7, 0.2, 0.4]).sum()), [0] * 3, 1, 60
    )
    assert len(np.unique(points.round(3), axis=0)) >= 54
    assert result.fun < 0.2 * steps
