"""Bits a spike, time rescaling, the summary of hidden spins, and what reaches pynapple."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import binom, entropy, kstest

import kinising_ppl as kp


def refractory_units(n_units):
    """Units that fire in a fifth of the bins, where rescaling in continuous time would fail."""
    filters = np.zeros((n_units + 1, n_units + 1, 4))
    filters[range(n_units), range(n_units)] = [-0.6, -0.3, 0.3, 0.2]
    filters[:, -1, 0] = [0.5] * n_units + [1.2]
    return kp.KineticIsing.from_filters(filters, [-0.9] * n_units + [0.0], n_hidden=1)


def test_time_rescaling_holds_its_level_on_the_true_model_and_rejects_a_wrong_one():
    network = refractory_units(10)
    spins = network.simulate(3000, seed=0)[:, :10]
    without_history = kp.fit(spins, seed=0)
    truth = replace(without_history, network=network, hidden=network.hidden)
    p_values = np.concatenate(
        [
            kp.time_rescaling(truth, network.simulate(30, n_trials=40, seed=k)[..., :10], seed=k).p_value
            for k in range(60)
        ]
    )
    assert binom.ppf(0.001, 600, 0.05) <= (p_values < 0.05).sum() <= binom.ppf(0.999, 600, 0.05)
    assert kstest(p_values, "uniform").pvalue > 0.001
    held_out = network.simulate(30_000, seed=100)[:, :10]
    assert kp.time_rescaling(without_history, held_out).rejected.all()
    assert len(kp.plot.time_rescaling(without_history, held_out).lines) == 10


def test_bits_a_spike_are_the_information_over_the_rate_and_can_come_from_the_others():
    network = kp.KineticIsing([[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]], names=["a", "b", "c"])
    train, test = kp.Recording(network.simulate(40_000, seed=0), names=network.names).split()
    fit = kp.fit(train, drift=False, seed=0)
    bits = (1 - entropy([np.e, 1 / np.e], base=2)) / 0.5
    for from_the_others, expected in ((False, [0, bits, bits]), (True, [0, bits, 0])):
        table = kp.bits_per_spike(fit, test, from_the_others=from_the_others)
        assert (np.abs(table.bits_per_spike - expected) < 4 * table.standard_error + 1e-3).all()
        assert list(table.index) == ["a", "b", "c"] and (table.standard_error < 0.03).all()
    silent = test.spins
    silent[:, 0] = -1
    assert np.isnan(kp.bits_per_spike(fit, silent).bits_per_spike["a"])
    assert np.isnan(kp.time_rescaling(fit, silent).p_value["a"])


@pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")
def test_a_hidden_spin_s_summary_has_its_dwell_times_whatever_its_sign(tmp_path):
    generator = np.random.default_rng(0)
    stays = generator.geometric([1 / 60, 1 / 20], (400, 2)).ravel()
    is_on = np.repeat(np.arange(800) % 2, stays)
    spins = generator.random((len(is_on), 8)) < np.where(is_on, 0.4, 0.05)[:, None]
    times = (np.arange(len(is_on)) + 0.5) * 0.01
    recording = kp.Recording(spins, bin_width=0.01).with_covariates(noise=(times, generator.normal(size=len(times))))
    kp.save(kp.fit(recording, 1, n_restarts=2, drift=False, seed=0), tmp_path / "fit.nc")
    fit = kp.load(tmp_path / "fit.nc")
    (row,) = kp.summarise_hidden(fit).to_dict("records")
    assert np.corrcoef(row["sign"] * fit.posterior.magnetization[:-1, -1], is_on[1:])[0, 1] > 0.9
    assert [row["dwell_off"], row["dwell_on"]] == pytest.approx([0.6, 0.2], rel=4 / np.sqrt(400))
    assert row["share_on"] == pytest.approx(is_on.mean(), abs=0.02)
    assert row["agreement"] > 0.99 and row["explained by noise"] < 0.001
    signs = torch.tensor([1.0] * 8 + [-1.0])
    network = fit.network
    mirrored = network.replace(
        couplings=network.couplings * signs * signs[:, None],
        biases=network.biases * signs,
        input_weights=network.input_weights * signs[:, None],
    )
    (other,) = kp.summarise_hidden(replace(fit, network=mirrored)).to_dict("records")
    assert other["sign"] == -row["sign"] and other["dwell_on"] == pytest.approx(row["dwell_on"], rel=0.1)
    told = replace(fit, data=kp.Recording(spins, bin_width=0.01).with_covariates(state=(times, is_on)))
    assert kp.summarise_hidden(told)["explained by state"].iloc[0] > 0.8
    unrelated = replace(fit, restart_couplings=torch.tensor([[[1.0], [-1.0]] * 4 + [[0.0]]]))
    assert kp.summarise_hidden(unrelated).agreement.iloc[0] < 0.3


@pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")
def test_pynapple_keeps_epochs_and_names():
    pytest.importorskip("pynapple")
    spins = kp.KineticIsing.random(3, 2.0, seed=0).simulate(299, seed=0)[:, :2]
    spins[100:150] = torch.nan
    recording = kp.Recording(spins, names=["left", "right"], bin_width=0.1)
    group = recording.to_pynapple()
    assert kp.read_recording(group, bin_width=0.1).names == ("left", "right")
    frame = kp.fit(recording, 1, seed=0).posterior.to_pynapple()
    np.testing.assert_allclose(frame.time_support.values, [[0, 10], [15, 30]], atol=1e-6)
    assert len(frame) == 250


@pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")
@pytest.mark.slow
def test_a_name_with_dollar_signs_is_text_in_every_plot(tmp_path):
    name = "$x^$"
    first, noise = np.random.default_rng(0).uniform(0, 60, (2, 900))
    times = np.linspace(0, 61, 500)
    recording = kp.read_recording({name: first, "b": np.append(noise, first[::3] + 0.003)}, bin_width=0.004)
    train, test = kp.hold_out(recording.with_covariates(**{name: kp.Position((times, np.sin(times)), 3)}))
    fit = kp.fit(train, 1, lags=4, seed=0)
    kp.write_report(
        fit, tmp_path / "report.html", scores=kp.score_baselines(fit, test), held_out=test, edges=kp.connections(fit)
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("transmission") < page.index("<h2>Couplings") and f"{name} → b" in page
    assert "Time rescaling" in page and "best tuned units" in page and "dwell on" in page
    kp.plot.raster(train).figure.savefig(io.BytesIO())
