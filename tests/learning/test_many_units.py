"""Regressions that climb a few targets at a time reach the optimum of the joint climb."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from spike_trains import bursting_units

import kinising_ppl as kp
from kinising_ppl.learning.climbing import by_unit
from kinising_ppl.learning.likelihoods.parallel import regression
from kinising_ppl.learning.priors import evidence

pytestmark = pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")
UNITS = bursting_units(12, 2)


@pytest.fixture
def as_if_many(monkeypatch):
    def pretend():
        monkeypatch.setattr(by_unit, "FLOATS_FOR_BLOCKS", 0)
        monkeypatch.setattr(regression, "_TARGETS_IN_A_GROUP", 5)
        monkeypatch.setattr(evidence, "_MOST_WEIGHTS_OF_PAIRS", 24)

    return pretend


def test_groups_of_targets_reach_the_joint_optimum(as_if_many):
    generator = np.random.default_rng(0)
    data = UNITS.with_inputs(generator.normal(size=(len(UNITS.values), 2)))
    options = {"lags": 16, "penalty": 10.0, "mask": generator.random((12, 12)) < 0.8}
    joint = kp.fit(data, **options)
    as_if_many()
    apart = kp.fit(data, **options)
    assert apart.converged and len(apart.history) == 3
    assert abs(apart.history[-1] - joint.history[-1]) < 0.02
    torch.testing.assert_close(apart.network.filters, joint.network.filters, atol=0.02, rtol=0)


def test_a_prior_from_some_of_the_sources_predicts_as_well(as_if_many):
    train, test = kp.hold_out(UNITS)
    whole = kp.fit(train, lags=64, seed=0).score(test)
    as_if_many()
    gain, _ = kp.fit(train, lags=64, seed=0).score(test).gain_over(whole)
    assert abs(gain) < 0.05 * whole.gain_over(kp.fit(train, seed=0).score(test))[0]


@pytest.mark.slow
def test_groups_of_targets_on_an_executor_give_the_serial_result(as_if_many):
    as_if_many()
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        shared = kp.fit(UNITS, lags=16, executor=executor, seed=0)
        calls = kp.connections(shared, executor=executor)
    serial = kp.fit(UNITS, lags=16, seed=0)
    torch.testing.assert_close(shared.network.filters, serial.network.filters)
    np.testing.assert_allclose(calls.p_value, kp.connections(serial).p_value, atol=1e-6)
