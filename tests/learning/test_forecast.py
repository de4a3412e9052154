"""Forecasts and clamps, against sums over all paths and against what then happens."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import expit

import kinising_ppl as kp


def as_a_fit(network, spins, inputs=None):
    """A fit whose network is the true one."""
    return replace(kp.fit(spins, network.n_hidden, inputs=inputs, penalty=1e3, drift=False, seed=0), network=network)


def summed_over_paths(network, past, inputs, n_steps, clamp):
    """Each spin's chance of +1 on each step ahead. A clamped entry has no factor of its own."""
    n, _, n_lags = network.filters.shape
    rows = np.full((len(past) + n_steps, n), np.nan)
    rows[: len(past), : past.shape[1]] = past
    is_clamped = np.zeros(rows.shape, dtype=bool)
    for spin, value in clamp.items():
        rows[len(past) :, spin], is_clamped[len(past) :, spin] = value, True
    paths = np.tile(rows, (2 ** np.isnan(rows).sum(), 1, 1))
    paths[:, np.isnan(rows)] = list(itertools.product([-1, 1], repeat=np.isnan(rows).sum()))
    padded = np.pad(paths, ((0, 0), (n_lags, 0), (0, 0)), constant_values=-1)
    fields = network.biases.numpy() + inputs @ network.input_weights.numpy().T
    for lag in range(n_lags):
        fields = fields + padded[:, n_lags - 1 - lag : -1 - lag] @ network.filters[..., lag].numpy().T
    weights = np.where(is_clamped, 1, expit(2 * paths * fields))[:, 1:].prod((1, 2))
    return np.average(paths[:, len(past) :] > 0, axis=0, weights=weights)


@pytest.mark.parametrize("clamp", [{}, {0: 1}, {2: [1, -1, 1]}])
def test_a_forecast_is_the_sum_over_all_paths(clamp):
    generator = np.random.default_rng(0)
    filters = generator.normal(0, 0.8, (3, 3, 3))
    filters[:, 2, 1:] = 0
    network = kp.KineticIsing.from_filters(filters, 0.2).replace(n_hidden=1, input_weights=[[1.0], [-0.5], [0.7]])
    inputs = generator.normal(size=(200, 1))
    spins = network.simulate(inputs=inputs, seed=0)[:, :2].numpy()
    past = kp.Recording(spins[:4], inputs=inputs[:4])
    future = as_a_fit(network, spins, inputs).forecast(past, 3, inputs[4:7], clamp, seed=0, n_paths=20_000)
    expected = summed_over_paths(network, spins[:4], inputs[:7], 3, clamp)
    assert (np.abs(future.mean.numpy() - expected) <= 4 * future.standard_error.numpy() + 1e-9).all()
    assert np.abs((future.paths > 0).double().mean(0).numpy() - expected).max() < 4 * 0.5 / 20_000**0.5


def test_forecasts_on_the_true_model_are_calibrated_at_every_horizon():
    network = kp.KineticIsing.random(25, 2.5, n_hidden=3, seed=0).replace(biases=np.linspace(-1, 1, 25))
    runs = network.simulate(50, n_trials=150, seed=0)[..., :22]
    fit = as_a_fit(network, runs[:4])
    chances = torch.stack([fit.forecast(run[:31], 20, seed=k, n_paths=400).mean[:, :22] for k, run in enumerate(runs)])
    for step in (1, 5, 20):
        chance, happened = chances[:, step - 1], (runs[:, 30 + step] > 0).double()
        for weights in (1, chance - 0.5):  # no bias, and neither too sure nor too unsure
            by_run = (weights * (happened - chance)).mean(1)
            assert by_run.mean().abs() < 4 * by_run.std() / len(runs) ** 0.5


def test_many_hidden_spins_are_forecast_from_gibbs_draws():
    network = kp.KineticIsing.random(44, 1.5, n_hidden=20, seed=0)
    past = network.simulate(20, seed=0)[:, :24]
    future = replace(kp.fit(network.simulate(200, seed=1)[:, :24], penalty=1e3), network=network).forecast(
        past, 1, seed=0, n_paths=500
    )
    present = kp.sample_paths(network, past, n_samples=500, seed=1).spins[:, -1]
    chances = torch.sigmoid(2 * present @ network.couplings.T)
    assert ((future.mean[0] - chances.mean(0)).abs() < 5 * (2 / 500) ** 0.5 * chances.std(0)).all()


def test_drift_goes_on_from_its_last_value(tmp_path):
    spins = np.random.default_rng(0).random((3000, 4)) < np.linspace(0.1, 0.9, 3000)[:, None]
    fit = kp.fit(spins, seed=0)
    half_way, at_the_end = fit.predict(spins)[[1499, -1]].mean(1).tolist()
    assert at_the_end > 0.8
    for past, expected in ((None, at_the_end), (spins[-20:], at_the_end), (spins[:1500], half_way)):
        future = fit.forecast(past, 30, seed=0)
        assert future.mean[-1].mean() == pytest.approx(expected, abs=0.02)
    kp.save(future, tmp_path / "future.nc")
    assert torch.equal(kp.load(tmp_path / "future.nc").paths, future.paths)


def test_a_clamped_spin_acts_on_its_children_and_not_on_its_parents():
    network = kp.KineticIsing([[0, 0, 0], [2.0, 0, 0], [0, 1.0, 0]], names=["a", "b", "c"])
    means = network.simulate(20_000, clamp={"b": 1}, seed=0).mean(0)
    np.testing.assert_allclose(means, [0, 1, np.tanh(1)], atol=4 / 20_000**0.5)
    assert network.simulate(3, clamp={0: [1, -1, 1]}, seed=0)[1:, 0].tolist() == [1, -1, 1]
    for clamp, reason in (({0: [1, 1]}, "each of the 3 steps"), ({0: 2}, "must be"), ({"d": 1}, "d"), ([0], "map")):
        with pytest.raises(kp.InputError, match=reason):
            network.simulate(3, clamp=clamp)


def test_a_forecast_asks_for_the_inputs_ahead():
    inputs = np.random.default_rng(0).normal(size=(100, 1))
    fit = kp.fit(inputs > 0.5 * np.sin(np.arange(100))[:, None], inputs=inputs, seed=0)
    with pytest.raises(kp.InputError, match=r"must be \(2, 1\)"):
        fit.forecast(None, 2)
    low, high = fit.forecast(None, 2, [[-2.0], [2.0]]).mean.ravel()
    assert low < 0.1 and high > 0.9


def test_blank_rows_after_many_spins_are_predicted_by_the_forecast():
    spins = kp.KineticIsing.random(14, 2.0, seed=0).simulate(500, seed=0).numpy()
    fit = kp.fit(spins, seed=0)
    ahead = fit.predict(np.vstack([spins[-20:], np.full((3, 14), np.nan)]))[-3:].numpy()
    np.testing.assert_allclose(
        ahead[0], expit(2 * (fit.network.couplings.numpy() @ spins[-1] + fit.network.biases.numpy()))
    )
    np.testing.assert_allclose(ahead, fit.forecast(spins[-20:], 3, seed=1).mean, atol=4 * 0.5 * (2 / 2000) ** 0.5)
