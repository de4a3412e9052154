"""Errors and tests of couplings, and the controls for shared drive."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.stats import binom, chi2, chi2_contingency
from typer.testing import CliRunner

import kinising_ppl as kp
from kinising_ppl.cli.app import app
from kinising_ppl.core.spike_times import correlograms
from kinising_ppl.learning.laplace import gaussian_at
from kinising_ppl.learning.likelihoods import curvature
from kinising_ppl.learning.likelihoods.parallel.likelihood import BinnedLikelihood

pytestmark = pytest.mark.filterwarnings("ignore:.*shared a bin")


def matrix(edges, column):
    return edges.pivot(index="target", columns="source", values=column).to_numpy()


def hidden_fit(n_trials):
    truth = kp.KineticIsing.random(5, 2.0, n_hidden=1, seed=1)
    return kp.fit(truth.simulate(30, n_trials=n_trials, seed=0)[..., :4], 1, penalty=1.5, tolerance=1e-10, seed=0)


def test_errors_are_those_of_the_second_derivatives_of_the_plain_evidence():
    fit = hidden_fit(10)

    def loss(point):
        network = kp.KineticIsing(point[:25].reshape(5, 5), point[25:], n_hidden=1)
        evidence = kp.infer(network, fit.data, method="reference").log_evidence.sum()
        return 0.75 * point[:25].square().sum() + 0.05 * point[-1] ** 2 - evidence

    point = torch.cat([fit.network.couplings.flatten(), fit.network.biases])
    expected = torch.autograd.functional.hessian(loss, point, vectorize=False).inverse().diagonal()[:25].sqrt()
    gaussian = gaussian_at(*fit.optimum())
    variances = np.array([gaussian.covariance(target).diagonal()[:5] for target in range(5)])
    np.testing.assert_allclose(np.sqrt(variances).ravel(), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("exact_paths", [True, False])
def test_imputation_agrees_with_the_whole_curvature(exact_paths, monkeypatch):
    fit = hidden_fit(1600)  # the two agree for a quadratic log evidence; with 200 trials its skew parts them by 25%
    expected = fit.edges().standard_error
    monkeypatch.setattr(BinnedLikelihood, "affords_the_whole_curvature", lambda _: False)
    monkeypatch.setattr(
        "kinising_ppl.learning.likelihoods.parallel.complete.exact_is_cheap", lambda *_, **__: exact_paths
    )
    ratios = kp.Fit.from_xarray(fit.to_xarray()).edges().standard_error / expected
    # The chain runs until it has some 40 independent draws, which give a standard deviation to 11%.
    assert np.abs(np.log(ratios)).max() < 0.33 and abs(np.log(ratios).mean()) < 0.06


@pytest.mark.filterwarnings("ignore:The data does not fix these couplings")
def test_a_sample_of_the_steps_gives_nearly_the_same_errors(monkeypatch):
    spins = np.random.default_rng(0).random((40_000, 6)) < [0.002, 0.01, 0.03, 0.1, 0.2, 0.5]
    expected = kp.fit(spins, lags=8, penalty=2.0).edges().total_error
    monkeypatch.setattr(curvature, "_OPERATIONS", 6 * 19**2 * 8000)
    np.testing.assert_allclose(kp.fit(spins, lags=8, penalty=2.0).edges().total_error, expected, rtol=0.1)


@pytest.mark.parametrize("penalty", [0.5, 1e4])
@pytest.mark.filterwarnings("ignore:The data does not fix these couplings")
def test_few_coincidences_get_the_likelihood_ratio_of_their_table_whatever_the_penalty(penalty):
    spins = np.zeros((20_001, 2), dtype=bool)
    spins[100::200, 0] = spins[150::400, 1] = spins[[101, 301, 501], 1] = True
    table = pd.crosstab(spins[:-1, 0], spins[1:, 1])
    expected = chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    edges = kp.fit(spins, penalty=penalty).edges().set_index(["source", "target"])
    assert chi2.isf(edges.p_value[0, 1], 1) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    "rate, options",
    [
        (0.004, {}),
        (0.004, {"lags": 16, "penalty": 2.0}),
        (0.03, {"lags": 16}),
        (0.5, {"penalty": kp.Penalty(50.0, kind="l1")}),
    ],
)
@pytest.mark.filterwarnings("ignore:The data does not fix these couplings")
def test_tests_hold_their_level_among_independent_units(rate, options):
    spins = np.random.default_rng(0).random((15_000, 25)) < rate
    p_values = kp.fit(spins, **options).edges().p_value
    for level in (0.002, 0.05):
        assert (p_values < level).sum() <= binom.ppf(0.999, 625, level)
    if rate > 0.01:
        assert (p_values < 0.2).sum() >= 0.6 * 125  # and they are not merely timid


def test_shrinking_a_strong_coupling_does_not_make_its_neighbour_significant():
    couplings = np.zeros((4, 4))
    couplings[1, 0] = couplings[2, 0] = 1.0  # so spins 1 and 2 are alike
    couplings[3, 1] = 0.4
    edges = kp.fit(kp.KineticIsing(couplings).simulate(5000, seed=0), penalty=3000.0).edges()
    assert edges.query("significant")[["source", "target"]].values.tolist() == [[0, 1], [0, 2], [1, 3]]


def test_a_filter_that_starts_late_is_found_and_a_masked_pair_is_not_tested():
    filters = np.zeros((3, 3, 8))
    filters[1, 0, 2:6] = 0.15
    spins = kp.KineticIsing.from_filters(filters, filters.sum((1, 2)) - 1.0).simulate(20_000, seed=0)
    fit = kp.fit(kp.Recording(spins, names=list("abc")), lags=8, mask=1 - np.eye(3))
    edges = fit.edges().set_index(["source", "target"])
    assert edges.index[edges.significant].tolist() == [("a", "b")] and np.isnan(edges.p_value["a", "a"])
    assert abs(edges.coupling["a", "b"]) < 3 * edges.standard_error["a", "b"] < edges.total["a", "b"]
    with pytest.raises(kp.InputError, match="above 0 and below 1"):
        fit.edges(level=1)


def driven_units(n, seconds, drive, seed=0):
    """Poisson units at 10 Hz under one drive, which is smooth over 8 ms, or rough with a memory of 8 ms."""
    generator = np.random.default_rng(seed)
    noise = generator.standard_normal(1000 * seconds)
    wave = gaussian_filter1d(noise, 8) if drive == "smooth" else lfilter([1], [1, -np.exp(-1 / 8)], noise)
    rate = 0.01 * np.exp(0.8 * wave / wave.std() - 0.32)
    bins = [np.flatnonzero(generator.random(len(rate)) < rate) for _ in range(n)]
    return {f"u{i}": (own + generator.random(len(own))) / 1000 for i, own in enumerate(bins)}


def with_synapses(trains):
    """u0 excites u1 after 2 to 3 ms, and u2 silences u3 from 1 to 5 ms."""
    generator = np.random.default_rng(1)
    caused = trains["u0"][::20]
    since = trains["u3"] - trains["u2"][np.searchsorted(trains["u2"], trains["u3"]) - 1]
    excited = np.append(trains["u1"], caused + generator.uniform(0.002, 0.003, len(caused)))
    return trains | {"u1": np.sort(excited), "u3": trains["u3"][(since < 0.001) | (since > 0.005)]}


@pytest.mark.parametrize("drive", ["smooth", "rough"])
def test_the_screen_finds_synapses_and_holds_its_level_under_a_shared_drive(drive):
    table = kp.screen_connections(kp.read_recording(with_synapses(driven_units(16, 600, drive)), bin_width=0.02))
    table = table.set_index(["source", "target"])
    planted = [("u0", "u1"), ("u2", "u3")]
    assert table.significant[planted].all() and np.sign(table.score[planted]).tolist() == [1, -1]
    assert table.latency["u0", "u1"] == pytest.approx(0.0025, abs=0.001)
    for level in (0.002, 0.05):
        assert (table.p_value.drop(planted) < level).sum() <= binom.ppf(0.999, 238, level)


@pytest.mark.parametrize("tick", [1 / 30_000, 0.0004, 0.001, 0.002])
def test_a_coarse_clock_leaves_no_comb_in_a_correlogram(tick):
    times = np.random.default_rng(0).uniform(0, 100, (2, 20_000))
    recording = kp.read_recording(dict(enumerate(np.round(times / tick) * tick)), bin_width=0.02)
    counts = correlograms.correlograms(recording).counts[0, 1]
    assert chi2.sf(counts.var() * len(counts) / counts.mean(), len(counts) - 1) > 0.001


def test_correlograms_count_pairs_within_trials_and_need_fine_times():
    spins = np.zeros((2, 50, 2))
    spins[0, [10, 48], 0] = spins[0, 13, 1] = spins[1, 1, 1] = 1
    counts, lags, _ = correlograms.correlograms(kp.Recording(spins, bin_width=0.001))
    assert np.round(1000 * lags[counts[0, 1] > 0]).tolist() == [-35, 3]
    frames = kp.read_recording(dict(enumerate(np.random.default_rng(0).integers(0, 900, (2, 300)) / 30)), bin_width=0.1)
    for coarse in (spins, kp.Recording(spins, bin_width=0.005), frames):
        with pytest.raises(kp.InputError, match="too coarse"):
            kp.screen_connections(coarse)


def test_jitter_keeps_each_window_s_count_and_the_gaps_and_destroys_a_synapse():
    spins = np.where(np.random.default_rng(0).random((3, 22, 4)) < 0.3, 1.0, -1.0)
    spins[0, 3:7, 1] = np.nan
    moved = kp.jitter_spikes(spins, 5, seed=0).spins.numpy()
    assert np.array_equal(np.isnan(moved), np.isnan(spins)) and not np.array_equal(moved, spins, equal_nan=True)
    assert np.array_equal(*(np.add.reduceat(each == 1, range(0, 22, 5), axis=1) for each in (moved, spins)))
    recording = kp.read_recording(with_synapses(driven_units(4, 600, "smooth")), bin_width=0.005)
    jittered = kp.jitter_spikes(recording, seed=0)
    assert (jittered.values[jittered.spike_rows, jittered.spike_units] == 1).all()
    assert kp.screen_connections(recording).score.max() > 8 > kp.screen_connections(jittered).score.max() * 2


@pytest.mark.slow
def test_the_command_writes_one_call_with_or_without_spike_times(tmp_path):
    trains = with_synapses(driven_units(5, 400, "smooth"))
    pd.concat([pd.DataFrame({"unit": name, "time": own}) for name, own in trains.items()]).to_csv(
        tmp_path / "spikes.csv", index=False
    )
    np.save(tmp_path / "bins.npy", kp.read_recording(trains, bin_width=0.02).values)
    for name, flags in (("spikes.csv", ["--bin-width", "0.004"]), ("bins.npy", [])):
        out = tmp_path / name[:4]
        ran = CliRunner().invoke(app, ["fit", str(tmp_path / name), *flags, "--no-baselines", "--out", str(out)])
        assert ran.exit_code == 0, ran.output
    table = pd.read_csv(tmp_path / "spik" / "edges.csv")
    assert table.query("connected")[["source", "target"]].values.tolist() == [["u0", "u1"], ["u2", "u3"]]
    assert "significant" not in table
    assert "correlogram of each edge" in (tmp_path / "spik" / "report.html").read_text("utf-8")
    assert list(pd.read_csv(tmp_path / "bins" / "edges.csv"))[2:5] == ["connected", "sign", "undecided"]
    assert ran.output.startswith("Connected: ")
