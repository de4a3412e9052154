"""`calibrate`, on a Gaussian mean whose posterior is known in closed form."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import kinising_ppl as kp


def simulate(seed):
    means, noise = np.random.default_rng(seed).normal(size=(2, 3, 4))
    return {"$x^$": means, "sign": np.sign(means[0, 0])}, means + noise


def estimate(readings, seed, shift=0.0, width=1.0):
    draws = readings / 2 + shift + width * 0.5**0.5 * np.random.default_rng(seed).normal(size=(2, 20, 3, 4))
    return {"$x^$": draws, "sign": np.sign(draws[..., 0, 0])}


def test_a_right_procedure_seldom_fails_even_with_ties():
    n_failed = sum(not kp.calibrate(simulate, estimate, 40, seed=seed).passed for seed in range(60))
    assert n_failed <= stats.binom.ppf(0.999, 60, 0.01)


@pytest.mark.parametrize(
    "fault, words",
    [
        ({"shift": 0.1}, "too high"),
        ({"shift": -0.1}, "too low"),
        ({"width": 0.8}, "too narrow"),
        ({"width": 1.3}, "too wide"),
    ],
)
def test_a_small_fault_in_every_entry_is_named(fault, words):
    result = kp.calibrate(simulate, partial(estimate, **fault), seed=0)
    assert not result.passed and f"{words} for $x^$" in result.verdict


def test_one_entry_among_many_whose_error_is_a_third_too_small_is_found_and_drawn(tmp_path):
    width = np.ones((3, 4))
    width[1, 2] = 2 / 3
    result = kp.calibrate(simulate, partial(estimate, width=width), seed=0)
    assert result.summary().worst_entry["$x^$"] == "[1, 2]" and not result.passed
    axes = kp.plot.ranks(result)
    axes[0].figure.savefig(tmp_path / "ranks.png")
    assert axes[0].get_title().startswith("$x^$[1, 2]")


def test_an_executor_gives_the_serial_ranks():
    with ThreadPoolExecutor(2) as executor:
        shared = kp.calibrate(simulate, estimate, 20, executor, seed=1)
    assert torch.equal(shared.ranks["$x^$"], kp.calibrate(simulate, estimate, 20, seed=1).ranks["$x^$"])


@pytest.mark.parametrize(
    "first, second, message",
    [
        (lambda seed: {"x": 1.0}, estimate, "dict of true values and the data"),
        (simulate, lambda *_: {"sign": np.zeros(20)}, "but gave sign"),
        (simulate, lambda *_: {"$x^$": np.zeros((20, 4, 3))}, "the truth's shape"),
        (simulate, lambda *_: {"$x^$": np.zeros((5, 3, 4))}, "lower n_kept"),
        (simulate, lambda *_: {"$x^$": np.full((20, 3, 4), np.nan)}, "finite"),
    ],
)
def test_functions_that_return_the_wrong_thing_are_refused(first, second, message):
    with pytest.raises(kp.InputError, match=message):
        kp.calibrate(first, second, 20)
