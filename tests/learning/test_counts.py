"""Fits of counts, and every verb on them."""

import numpy as np
import pandas as pd
import pytest
from references import command
from scipy import stats
from sklearn.linear_model import PoissonRegressor

import kinising_ppl as kp


def with_a_hidden_spin(n_steps, seed=0, **options):
    couplings = np.zeros((7, 7))
    couplings[:6, 6] = [0.8, 0.7, -0.6, 0.6, -0.8, 0.5]
    couplings[6, 6], couplings[1, 0] = 1.3, -0.2
    network = kp.SpikingNetwork(couplings, [0.0] * 7, n_hidden=1, **options)
    return network, network.simulate(n_steps, seed=seed).numpy()


@pytest.fixture(scope="module")
def fitted():
    network, values = with_a_hidden_spin(5000, emission="negative_binomial", dispersion=0.4)
    recording = kp.Recording(values[:, :6], bin_width=0.1, names=list("abcdef"))
    train, test = kp.hold_out(recording)
    return network, values, kp.fit(train, 1, emission="negative_binomial", seed=0), test


def test_a_poisson_fit_is_scikit_learns():
    counts = with_a_hidden_spin(2000)[1][:, :3]
    fit = kp.fit(counts, penalty=5.0, drift=False)
    assert fit.network.emission == "poisson"
    for unit in range(3):
        peer = PoissonRegressor(alpha=5.0 / 2000, tol=1e-10).fit(counts[:-1], counts[1:, unit])
        np.testing.assert_allclose(fit.network.couplings[unit], peer.coef_, atol=1e-5)


def test_hidden_spins_and_dispersions_are_recovered(fitted):
    network, values, fit, _ = fitted
    aligned = kp.align(fit, network)
    assert aligned.relative_error < 0.02
    assert (fit.network.dispersion - 0.4).abs().max() < 0.2
    assert (aligned.apply(fit.posterior.prediction)[:, 6].numpy() == values[:4001, 6]).mean() > 0.9
    assert kp.connections(fit).query("connected and kind == 'seen'")[["source", "target"]].values.tolist() == [
        ["a", "b"]
    ]


def test_scores_choose_between_the_emissions_and_refuse_spins(fitted):
    _, _, fit, test = fitted
    gain, error = fit.score(test).gain_over(kp.fit(fit.data, 1, emission="poisson", seed=0).score(test))
    assert gain > 3 * error
    with pytest.warns(kp.DataWarning, match="emission='negative_binomial'"):
        of_spins = kp.fit(fit.data)
    with pytest.raises(kp.InputError, match="cannot be compared"):
        fit.score(test).gain_over(of_spins.score(test))
    assert any("shared a bin" in line for line in kp.verdict(of_spins, edges=False))
    assert "emission='poisson'" in kp.inspect_recording(fit.data)["flags"]["a"]


def test_a_score_is_the_probability_of_the_counts():
    counts = np.random.default_rng(0).poisson(3.0, (400, 2))
    fit = kp.fit(counts[:200], mask=np.zeros((2, 2)))
    expected = stats.poisson.logpmf(counts[201:], fit.network.biases.exp().numpy()).sum(1).mean()
    assert fit.score(counts[200:]).mean.item() == pytest.approx(expected)


def test_predictions_forecasts_and_checks(fitted):
    _, _, fit, test = fitted
    predicted = fit.predict(test).numpy()
    future = fit.forecast(test.select(steps=slice(50)), 2, seed=0, n_paths=4000)
    assert (np.abs(future.mean[0, :6].numpy() - predicted[50]) < 4 * future.standard_error[0, :6].numpy() + 1e-9).all()
    held = fit.forecast(None, 3, clamp={"a": 6}, seed=0)
    assert (held.paths[..., 0] == 6).all() and held.mean[2, 1] < fit.forecast(None, 3, seed=0).mean[2, 1] / 2
    assert kp.predictive_check(fit, seed=0).passed
    assert fit.simulate(seed=0).counts.max() > 1
    poisson = kp.fit(fit.data, 1, emission="poisson", seed=0)
    assert "emission='negative_binomial'" in kp.verdict(poisson, edges=False)[-1]


def test_co_smoothing_is_the_benchmarks_formula_and_reads_nothing_of_the_held_out_units(fitted):
    from kinising_ppl.diagnostics.spike_checks import predicted_units

    _, _, fit, test = fitted
    table = kp.bits_per_spike(fit, test, from_the_others="smoothed", units=["e", "f"])
    counts = test.counts.numpy()
    other = counts.copy()
    other[:, 4:] = other[::-1, 4:]
    each, of_other = (predicted_units(fit, data, from_the_others="smoothed", units=[4, 5]) for data in (counts, other))
    rates = np.column_stack([each[name].chances for name in "ef"])
    np.testing.assert_allclose(rates[:, 0], of_other["e"].chances)
    spikes = counts[1:, 4:].astype(float)
    gain = stats.poisson.logpmf(spikes, rates).sum() - stats.poisson.logpmf(spikes, spikes.mean(0)).sum()
    assert table.attrs["pooled"] == pytest.approx(gain / spikes.sum() / np.log(2))
    assert (
        table.attrs["pooled"] > kp.bits_per_spike(fit, test, from_the_others=True, units=["e", "f"]).attrs["pooled"] > 0
    )


@pytest.mark.parametrize("emission", ["poisson", "negative_binomial"])
def test_bursts_make_no_edges(emission):
    generator = np.random.default_rng(0)
    counts = generator.poisson(3 * generator.poisson(0.3, (4000, 15)))
    p_values = kp.fit(counts, emission=emission, seed=0).edges().query("kind == 'seen'").p_value
    assert (p_values < 0.05).mean() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 210)


def test_drift_is_found_and_followed_and_gaps_are_left_out():
    generator = np.random.default_rng(0)
    slow = np.exp(0.5 * np.sin(np.arange(12_000) / 900))[:, None]
    counts = generator.poisson(4 * slow, (12_000, 5)).astype(float)
    counts[generator.random(counts.shape) < 0.1] = np.nan
    train, test = kp.hold_out(counts)
    fit = kp.fit(train, emission="poisson", seed=0)
    assert np.corrcoef(fit.drift[:, 0], np.log(slow[: len(fit.drift), 0]))[0, 1] > 0.98
    assert fit.drift[:, 0].std() == pytest.approx(np.log(slow[: len(fit.drift)]).std(), rel=0.1)
    assert not fit.edges().query("kind == 'seen'").significant.any()
    scores = kp.score_baselines(fit, test)
    assert scores.score["independent units with drift"] > scores.score["independent units"]


def test_a_unit_at_30_hz_has_30_hz_in_bins_of_100_ms():
    times = np.sort(np.random.default_rng(0).uniform(0, 400, 12_000))
    recording = kp.read_recording({"a": times}, bin_width=0.1)
    assert recording.counts.sum() == 12_000
    fit = kp.fit(recording.with_covariates(x=([0.0, 400.0], [0.0, 1.0])), emission="poisson", seed=0)
    error = 30 / np.sqrt(12_000)
    assert abs(fit.predict(fit.data).nanmean() / 0.1 - 30) < error
    assert abs(fit.simulate(seed=0).counts.mean() / 0.1 - 30) < 4 * error
    assert abs(kp.tuning_curves(fit, "x").predicted.mean() - 30) < error


@pytest.mark.parametrize("wrong", [-1, 2.5, np.inf])
def test_a_wrong_count_is_refused_with_its_row(wrong):
    counts = np.full((20, 2), 3.0)
    counts[17, 1] = wrong
    with pytest.raises(kp.InputError, match="row 17"):
        kp.fit(counts)


def test_counts_survive_files_cuts_and_controls(tmp_path):
    counts = np.random.default_rng(0).poisson(2.0, (4, 30, 3)).astype(np.float32)
    counts[1, 5, 2] = np.nan
    recording = kp.Recording(counts, bin_width=0.05)
    kp.export_csv(recording, tmp_path / "counts.csv")
    kp.save(recording, tmp_path / "counts.nc")
    np.save(tmp_path / "counts.npy", counts)
    for name, options in {"csv": {}, "nc": {}, "npy": {"axes": "trial,time,unit"}}.items():
        np.testing.assert_array_equal(
            np.stack(list(kp.read_recording(tmp_path / f"counts.{name}", **options).counts)), counts
        )
    np.testing.assert_array_equal(
        recording.select(units=[2], trials=[1, 3], steps=slice(3, 9)).counts, counts[[1, 3], 3:9, 2:]
    )
    for changed in (
        kp.shuffle_trials(recording, seed=0),
        kp.jitter_spikes(recording, seed=0),
        kp.Recording(recording, bin_width=1.0),
    ):
        np.testing.assert_array_equal(changed.n_spikes, np.nansum(counts, (0, 1)))


def test_conditions_differ_in_a_coupling_and_not_by_their_rates():
    before = kp.SpikingNetwork(np.zeros((3, 3)), [1.0] * 3).simulate(3000, seed=0)
    after = kp.SpikingNetwork([[0, 0, 0], [-0.2, 0, 0], [0, 0, 0]], [0.5] * 3).simulate(3000, seed=1)
    changed = kp.compare_conditions({"before": before, "after": after}, fdr=0.01, seed=0).edges.query("significant")
    assert changed[["source", "target"]].values.tolist() == [[0, 1]]
    assert changed.lower.item() < -0.2 + 0.02 and changed.upper.item() > -0.2 - 0.02


def test_a_fit_is_stored_and_reported(fitted, tmp_path):
    _, _, fit, test = fitted
    kp.save(fit, tmp_path / "fit.nc")
    assert kp.load(tmp_path / "fit.nc").score(test).mean == fit.score(test).mean
    kp.write_report(fit, tmp_path / "report.html", held_out=test)
    assert "negative binomial" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.arviz
def test_draws_reach_arviz(fitted):
    _, _, fit, _ = fitted
    short = fit.data.select(units=["a", "b", "c"], steps=slice(1500))
    draws = kp.sample_couplings(short, 1, emission="negative_binomial", method="laplace", n_draws=10, seed=0)
    assert draws.posterior["dispersion"].dims == ("chain", "draw", "unit")
    assert abs(draws.posterior["couplings"][:, :, 1, 0].mean() + 0.2) < 0.1
    assert draws.posterior_predictive["counts"].max() > 1 and "counts" in draws.log_likelihood
    assert kp.predictive_check(draws, seed=0).summary().passed["fano_factor"]
    assert kp.hidden_posterior(draws, n_draws=3).magnetization.shape == (1500, 4)


@pytest.mark.slow
def test_the_command_fits_counts_and_cross_validates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(with_a_hidden_spin(1500)[1][:, :6].astype(int), columns=list("abcdef")).to_csv(
        "counts.csv", index=False
    )
    command(["fit", "counts.csv", "--emission", "poisson", "--n-hidden", "0,1", "--seed", "0"])
    network = kp.load("fit/fit.nc").network
    assert (network.emission, network.n_hidden) == ("poisson", 1)


@pytest.mark.parametrize(("emission", "n_hidden"), [("poisson", 0), ("spins", 0), ("poisson", 1)])
@pytest.mark.filterwarnings("ignore:.*shared a bin")
def test_decoding_finds_an_angle_with_honest_regions_and_does_not_read_the_truth(emission, n_hidden):
    generator = np.random.default_rng(0)
    times = 0.05 * np.arange(8000)
    angle = np.cumsum(generator.normal(0, 0.2, 8000)) % (2 * np.pi)
    gain = np.where(np.sin(times) > 0, 1.5, 0.5)[:, None] if n_hidden else 1
    counts = generator.poisson(0.3 * gain * np.exp(1.5 * np.cos(angle[:, None] - np.arange(12) * np.pi / 6)))
    plain = kp.Recording(counts, bin_width=0.05)
    train, test = kp.hold_out(plain.with_covariates(angle=kp.Position((times + 0.025, angle), 8, period=2 * np.pi)))
    fit = kp.fit(train, n_hidden, emission=emission, seed=0)
    found = kp.decode(fit, test, "angle")
    assert found.error.median() < 0.25 and 0.85 < found.coverage(0.9) < 0.99
    blind = kp.decode(fit, kp.hold_out(plain)[1], "angle")
    assert blind.error is None and blind.posterior.equals(found.posterior)
