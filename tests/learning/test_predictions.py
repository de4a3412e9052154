"""`fit.predict` and `fit.simulate`, and new data on the bases that a fit learned with."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from references import with_gaps

import kinising_ppl as kp

pytestmark = pytest.mark.filterwarnings("ignore:.*shared a bin")


def fit_that_is(network, spins):
    """A fit whose network is known."""
    lags = network.filters.shape[-1]
    blank = kp.fit(np.random.default_rng(0).random((200, network.n_observed)) < 0.5, lags=lags, penalty=2, seed=0)
    return replace(blank, network=network, hidden=network.hidden, data=kp.Recording(spins))


def by_all_paths(network, observed):
    """P(+1 | earlier rows), as a ratio of two evidences."""
    chances = np.full(observed.shape, np.nan)
    for t, i in np.ndindex(len(observed) - 1, observed.shape[1]):
        rows = np.vstack([observed[: t + 1], np.full(observed.shape[1], np.nan)])
        rows[-1, i] = 1
        evidences = [kp.infer(network, each, method="reference").log_evidence for each in (rows, rows[:-1])]
        chances[t + 1, i] = np.exp(float(evidences[0] - evidences[1]))
    return chances


def test_predictions_are_ratios_of_evidences_with_hidden_spins_and_gaps():
    network = kp.KineticIsing.random(5, 2.0, n_hidden=2, seed=1)
    seen = np.array(with_gaps(network.simulate(7, seed=2)[:, :3], 0.2, 3))
    fit = fit_that_is(network, seen)
    expected = by_all_paths(network, seen)
    np.testing.assert_allclose(fit.predict(seen), expected, atol=1e-12)
    np.testing.assert_allclose(fit.predict(seen, method="particle", n_particles=40_000), expected, atol=4 * 0.5 / 100)
    without = seen.copy()
    without[:, 1] = np.nan
    np.testing.assert_allclose(fit.predict(seen, held_out=1), by_all_paths(network, without), atol=1e-12)
    first, second = fit.predict([seen, seen[:4]])
    np.testing.assert_allclose(second, first[:4], atol=1e-12)


def test_a_held_out_unit_s_own_history_is_summed_over():
    generator = np.random.default_rng(0)
    filters = generator.normal(0, 0.7, (2, 2, 3))
    network = kp.KineticIsing.from_filters(filters, [0.2, -0.3])
    spins = network.simulate(6, seed=0).numpy()
    paths = np.tile(spins, (2**7, 1, 1))
    paths[:, :, 1] = 2 * (np.arange(2**7)[:, None] >> np.arange(7) & 1) - 1
    padded = np.concatenate([-np.ones((2**7, 2, 2)), paths], axis=1)
    fields = network.biases.numpy() + sum(padded[:, 2 - lag : 8 - lag] @ filters[..., lag].T for lag in range(3))
    up = 1 / (1 + np.exp(-2 * fields))
    steps = np.where(paths[:, 1:] == 1, up, 1 - up).prod(-1)
    weights = np.cumprod(steps, axis=1) / steps
    expected = (weights[..., None] * up).sum(0) / weights.sum(0)[:, None]
    fit = fit_that_is(network, spins)
    np.testing.assert_allclose(fit.predict(spins, held_out=1, n_particles=40_000)[1:], expected, atol=4 * 0.5 / 100)
    with pytest.raises(kp.InputError, match="method='auto'"):
        fit.predict(spins, held_out=1, method="exact")


def test_predictions_give_the_score_and_read_no_later_row_even_with_drift():
    generator = np.random.default_rng(0)
    spins = generator.random((6000, 3)) < np.linspace(0.05, 0.4, 6000)[:, None]
    train, test = kp.Recording(spins, bin_width=0.01).split(0.8)
    fit = kp.fit(train, lags=4, seed=0)
    chances = fit.predict(test)
    assert fit.drift is not None
    log_likelihood = torch.where(test.spins == 1, chances, 1 - chances)[1:].log().sum(1).mean()
    assert log_likelihood == pytest.approx(fit.score(test).mean.item(), abs=1e-10)
    changed = test.spins.clone()
    changed[600:] *= -1
    other = fit.predict(kp.Recording(changed, times=test.times, bin_width=0.01))
    torch.testing.assert_close(other[:601], chances[:601], equal_nan=True)


def test_a_wide_recording_is_predicted_within_its_epochs():
    spins = kp.KineticIsing.random(12, seed=0).simulate(300, seed=0)
    fit = kp.fit(spins, seed=0)
    whole = fit.predict(spins)
    spins[100:110] = torch.nan
    chances = fit.predict(spins)
    assert chances[100:111].isnan().all()
    torch.testing.assert_close(chances[111:], whole[111:])
    torch.testing.assert_close(fit.predict(spins[:103])[100:], fit.forecast(spins[:100], 3, seed=fit.seed).mean)
    torch.testing.assert_close(fit.forecast(spins[:100], 3).mean[0], whole[100])
    flips = kp.Glauber(np.zeros((2, 2))).simulate(50.0, seed=0)
    with pytest.raises(kp.InputError, match="needs spins in bins"):
        kp.fit(flips, seed=0).predict(flips)


@pytest.fixture(scope="module")
def bursting_fit():
    """Bursts that stop by themselves, for a reason that lies beyond the fit's lags."""
    generator = np.random.default_rng(0)
    spins = generator.random((60_000, 2)) < 0.002
    for unit in range(2):
        for start in generator.integers(0, 59_900, 150):
            spins[start : start + 10, unit] |= generator.random(10) < 0.6
    filters = np.zeros((2, 2, 16))
    filters[[0, 1], [0, 1]] = 0.3
    network = kp.KineticIsing.from_filters(filters, -2.3 + 0.3 * 16)
    return fit_that_is(network, spins)


def test_a_runaway_fails_the_check_and_the_advice_stops_it(bursting_fit, tmp_path):
    check = kp.predictive_check(bursting_fit, n_replicates=6, seed=0)
    assert len(check.ran_away) >= 3 and not check.passed and not check.summary().passed.any()
    assert check.simulated["rate"].max() < 0.1  # those that ran away were drawn again
    words = " ".join(kp.verdict(bursting_fit, check=check))
    assert "simulations ran away" in words and "stable=True" in words and "resemble" not in words
    kp.save(check, tmp_path / "check.nc")
    assert kp.load(tmp_path / "check.nc").ran_away == check.ran_away
    assert "ran away" in kp.plot.predictive(check)[0].get_ylabel()
    with pytest.warns(kp.ConvergenceWarning, match="stable=True"):
        bursting_fit.simulate(seed=0)
    assert kp.predictive_check(bursting_fit, n_replicates=6, stable=True, seed=0).ran_away is None
    assert (bursting_fit.simulate(stable=True, seed=0).values == 1).mean() < 0.1


def test_the_new_statistics_are_what_they_say():
    spins = np.where(np.random.default_rng(0).random((2, 20_000, 3)) < 0.2, 1.0, -1.0)
    spins[:, 3:, 1] = spins[:, :-3, 0]
    check = kp.predictive_check(kp.KineticIsing(np.zeros((3, 3)), np.arctanh(-0.6)), spins, n_replicates=9, seed=0)
    z = (spins - spins.mean((0, 1))) / spins.std((0, 1))
    for found, lags in zip(check.observed["correlograms"].reshape(2, 3, 3), (range(2, 5), range(5, 17)), strict=True):
        total = sum(np.einsum("kti,ktj->ij", z[:, lag:], z[:, :-lag]) for lag in lags)
        np.testing.assert_allclose(found, total / sum(2 * (20_000 - lag) for lag in lags), atol=1e-5)
    intervals = np.concatenate([np.diff(np.flatnonzero(trial[:, 2] == 1)) for trial in spins])
    np.testing.assert_allclose(check.observed["intervals"][14:], [(intervals <= 2**k).mean() for k in range(7)])
    np.testing.assert_allclose(check.observed["active_together"], [((spins == 1).sum(2) > k).mean() for k in range(3)])
    assert not check.summary().passed["correlograms"] and check.summary().passed["delayed"] and check.ran_away is None


def place_cells(rows, **options):
    times = np.arange(40_000) * 0.02
    x = np.where(times < 600, 50 + 50 * np.sin(times), 25 + 25 * np.sin(times))
    rates = 0.01 + 0.4 * np.exp(-(((x[:, None] - [20, 40]) / 8) ** 2))
    spins = np.random.default_rng(0).random(rates.shape) < rates
    recording = kp.Recording(spins[rows], bin_width=0.02, times=times[rows], names=["$x^$", "b"])
    return recording.with_covariates(pos=kp.Position((times[rows] + 0.01, x[rows]), 24, **options))


def test_a_position_keeps_its_basis_on_new_data_and_in_a_file(tmp_path):
    kp.save(kp.fit(place_cells(slice(30_000)), drift=False, seed=0), tmp_path / "fit.nc")
    fit = kp.load(tmp_path / "fit.nc")
    sliced = place_cells(slice(None)).select(steps=slice(30_000, None))
    for alone in (place_cells(slice(30_000, None)), place_cells(slice(30_000, None), limits=(-5, 200))):
        assert fit.score(alone).mean == pytest.approx(fit.score(sliced).mean.item(), abs=1e-6)
    half = kp.fit(place_cells(slice(30_000, None)), drift=False, seed=0)
    with pytest.warns(kp.DataWarning, match="beyond the range that the fit knows"):
        half.score(place_cells(slice(30_000)))
    with pytest.warns(kp.DataWarning, match="beyond its limits"):
        place_cells(slice(3000), limits=(0, 50))
    with pytest.raises(kp.InputError, match=r"\(low, high\)"):
        place_cells(slice(3000), limits=(50, 0))

    curves = kp.tuning_curves(fit, "pos", n_bins=25)
    assert curves.predicted.idxmax("pos").values == pytest.approx([20, 40], abs=3)
    assert curves.gain.idxmax("pos").values == pytest.approx([20, 40], abs=3)
    truth = (0.01 + 0.4 * np.exp(-(((curves.pos.values - 40) / 8) ** 2))) / 0.02
    errors = np.sqrt(truth / 0.02 / curves.occupancy.values)
    assert (np.abs(curves.observed.sel(unit="b") - truth) < 4 * errors + 0.05 * truth.max()).all()
    kp.plot.tuning_curves(curves)[0].figure.savefig(io.BytesIO())
    with pytest.raises(kp.InputError, match=r"Its covariates are: pos\."):
        kp.tuning_curves(fit, "speed")


@pytest.mark.parametrize("period", [None, 7.0])
@pytest.mark.parametrize("n_coordinates", [1, 2])
def test_a_position_can_be_read_back_from_its_tents(period, n_coordinates):
    from kinising_ppl.core.data.place import expanded, places_of

    places = np.random.default_rng(0).uniform(0, 7, (500, n_coordinates))
    basis = {"limits": [[0.0, 7.0]] * n_coordinates, "n_functions": 5, "wraps": period is not None}
    np.testing.assert_allclose(places_of(expanded(places, basis), basis), places, atol=1e-12)


def test_other_bins_and_a_stretched_time_basis_are_refused():
    trials = kp.Recording(kp.KineticIsing.random(2, seed=0).simulate(39, n_trials=20, seed=0), bin_width=0.01)
    fit = kp.fit(trials.with_inputs(kp.time_basis(trials, 6)), seed=0)
    short = trials.select(steps=slice(20))
    with pytest.raises(kp.InputError, match="time basis is not the fit's"):
        fit.score(short.with_inputs(kp.time_basis(short, 6)))
    assert fit.score(short.with_inputs(fit.data.inputs[:20])).mean == fit.score(fit.data.select(steps=slice(20))).mean
    with pytest.raises(kp.InputError, match="bins of 0.01 s"):
        fit.score(kp.Recording(fit.data, bin_width=0.02))
