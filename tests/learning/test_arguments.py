"""Each argument of `fit` does one thing."""

import numpy as np
import pandas as pd
import pytest

import kinising_ppl as kp


def drifting():
    gain = np.exp(0.7 * np.sin(2 * np.pi * np.arange(20_000) / 4000))
    return np.random.default_rng(0).random((20_000, 4)) < 0.1 * gain[:, None]


def with_a_hidden_spin():
    return kp.KineticIsing.random(6, 2.0, seed=1).simulate(2000, seed=0)[:, :5]


CASES = {
    "drift and history": (drifting, {"lags": 8}),
    "hidden": (with_a_hidden_spin, {"n_hidden": 1}),
    "Glauber": (lambda: kp.Glauber.random(3, seed=0).simulate(500.0, seed=0), {}),
    "soft": (lambda: kp.SoftSpins.random(3, seed=0).simulate(200.0, seed=0), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_chosen_penalty_gives_the_same_fit_and_the_same_edges_again(case):
    make, options = CASES[case]
    fit = kp.fit(make(), seed=0, **options)
    again = kp.fit(make(), penalty=fit.penalty, seed=0, **options)
    first, second = fit.edges(), again.edges()
    assert (fit.drift is None) == (again.drift is None)
    for column in ("shrunk", "coupling", "lower"):
        assert ((first[column] - second[column]).abs() < 0.2 * first.standard_error).all()


def test_a_penalty_leaves_the_drift_in_every_verb():
    assert kp.fit(drifting(), penalty=2.0).drift is not None
    with_drift, without = (kp.cross_validate(drifting(), 0, penalty=2.0, drift=each, seed=0) for each in (None, False))
    assert with_drift.totals.sum() > without.totals.sum() + 50


def test_the_estimate_of_an_edge_does_not_depend_on_the_penalty():
    spins = kp.KineticIsing.random(4, seed=0).simulate(500, seed=0)
    weak, strong = (kp.fit(spins, penalty=penalty).edges() for penalty in (0.1, 1e4))
    pd.testing.assert_frame_equal(weak.drop(columns="shrunk"), strong.drop(columns="shrunk"), atol=1e-4, rtol=1e-3)
    assert strong.shrunk.abs().max() < 0.2 * strong.coupling.abs().max()


@pytest.mark.parametrize("option", [{"callback": lambda *_: None}, {"max_iterations": 2000}, {"progress": True}])
def test_an_observer_changes_nothing(option):
    plain, watched = (kp.fit(with_a_hidden_spin(), 1, seed=0, **each) for each in ({}, option))
    assert plain.history.tolist() == watched.history.tolist()
