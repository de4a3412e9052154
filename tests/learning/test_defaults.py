"""Answers that must be right without any option."""

import warnings

import numpy as np
import pyro
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

import kinising_ppl as kp
from kinising_ppl.cli.app import app


def test_the_prior_on_what_drives_a_hidden_spin_does_not_collapse_on_a_short_record():
    network = kp.KineticIsing.random(20, 3.0, n_hidden=2, seed=2)
    seen, fresh = network.simulate(400, seed=2)[:, :18], network.simulate(1000, seed=101)[:, :18]
    gain, error = kp.fit(seen, 2, seed=2).score(fresh).gain_over(kp.fit(seen, 2, initial=network, seed=2).score(fresh))
    assert gain > -4 * error


@pytest.mark.slow
def test_ten_hidden_spins_are_found_in_a_short_record():
    network = kp.KineticIsing.random(40, 3.0, n_hidden=10, seed=11)
    seen = network.simulate(800, seed=11)[:, :30]
    default, from_the_truth = (kp.fit(seen, 10, initial=start, seed=0) for start in (None, network))
    assert default.e_step == "gibbs"
    assert kp.align(default, network).relative_error < 2 * kp.align(from_the_truth, network).relative_error


@pytest.mark.slow
def test_auto_finds_the_hidden_spins_of_the_papers_ensemble():
    seen = kp.KineticIsing.random(20, 1.0, n_hidden=2, seed=0).simulate(2000, seed=0)[:, :18]
    assert len(kp.fit(seen, "auto", seed=0).hidden) == 2


@pytest.mark.parametrize("family", [kp.KineticIsing, kp.Glauber, kp.SoftSpins])
def test_the_unit_and_the_offset_of_an_input_change_no_edge(family):
    network = family(np.zeros((3, 3)), [-1.0] * 3, input_weights=[[2.0]] * 3)
    times = np.arange(0, 200, 2.0)
    levels = np.arange(len(times)) % 2.0
    if family is kp.KineticIsing:
        levels = np.tile(levels, 5)[:, None]
        spins = network.simulate(inputs=levels, seed=0)
    else:
        data = network.simulate(200.0, inputs=(times, levels), seed=0)
    tables = [
        kp.fit(
            kp.Recording(spins, inputs=given) if family is kp.KineticIsing else data.with_inputs((times, given)), seed=0
        ).edges()
        for given in (levels, 1e6 * levels, 1e-6 * levels, levels + 37, levels + 300)
    ]
    for table in tables[1:]:
        assert ((table.coupling - tables[0].coupling).abs() < 0.02 * table.standard_error).all()
        assert table.significant.equals(tables[0].significant)


@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1, 300)])
def test_no_question_to_a_fit_depends_on_the_unit_or_the_offset_of_an_input(scale, offset):
    stimulus = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=1501))[:, None]
    network = kp.KineticIsing(0.3 * np.eye(3, k=-1), [-0.5] * 3, input_weights=[[0.6]] * 3)
    spins = network.simulate(inputs=stimulus, seed=0)

    def answers(given):
        train, test = kp.hold_out(kp.Recording(spins, inputs=given))
        fit = kp.fit(train, seed=0)
        return {
            "score": fit.score(test).mean,
            "baselines": kp.score_baselines(fit, test).gain,
            "predict": fit.predict(test),
            "forecast": fit.forecast(None, 3, inputs=given[:3], seed=0).mean,
            "bits_per_spike": kp.bits_per_spike(fit, test).select_dtypes(float),
            "connections": kp.connections(fit).connected * 1.0,
            "simulate": np.mean(np.asarray(fit.simulate(seed=0).values) > 0, axis=0),
            "cross_validate": kp.cross_validate(train, n_hidden=[0], seed=0).totals / 1000,
        }

    expected = answers(stimulus)
    for name, found in answers(scale * stimulus + offset).items():
        np.testing.assert_allclose(found, expected[name], atol=2e-3, err_msg=name)


@pytest.mark.slow
def test_the_edges_of_the_example_do_not_rest_on_a_saddle(tmp_path):
    assert CliRunner().invoke(app, ["example", "--out", str(tmp_path / "example.csv")]).exit_code == 0
    train, _ = kp.hold_out(kp.read_recording(tmp_path / "example.csv", bin_width=0.005))
    fit = kp.fit(train, 1, lags=8, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", kp.ConvergenceWarning)
        calls = kp.connections(fit).query("connected and kind == 'seen'")
    assert list(calls.source + calls.target) == ["ab", "cg", "eh"]


@pytest.mark.slow
def test_draws_do_not_depend_on_the_unit_of_an_input():
    stimulus = lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=1001))[:, None]
    spins = kp.KineticIsing(np.zeros((2, 2)), input_weights=[[0.6], [0.6]]).simulate(inputs=stimulus, seed=0)

    def weights(scale, **options):
        draws = kp.sample_couplings(spins, inputs=scale * stimulus, seed=0, **{"method": "laplace"} | options)
        return scale * draws.posterior["input_weights"].values.mean((0, 1))

    def own_prior(n_spins):
        return {
            "input_weights": 1e6
            * pyro.sample("raw", pyro.distributions.Normal(0.0, 1.0).expand([n_spins, 1]).to_event(2))
        }

    expected = weights(1)
    for found in (
        weights(1e-6),
        weights(1e-3),
        weights(1e6),
        weights(1e-6, input_scale=1e6),
        weights(1e-6, prior=own_prior),
    ):
        np.testing.assert_allclose(found, expected, rtol=0.01)
    by_nuts = weights(1e-6, method="nuts", n_chains=2, n_warmup=150, n_draws=300, n_workers=1)
    np.testing.assert_allclose(by_nuts, expected, atol=4 * 0.05 / 100**0.5)  # a posterior's sd, and its effective draws


@pytest.mark.slow
@pytest.mark.parametrize("family", [kp.Glauber, kp.SoftSpins])
def test_no_answer_in_continuous_time_depends_on_the_unit_or_the_offset_of_an_input(family):
    times = np.arange(0, 300, 2.0)
    levels = np.arange(len(times)) % 2.0
    data = family(0.3 * np.eye(2, k=-1), [-0.5] * 2, input_weights=[[1.0]] * 2).simulate(
        300.0, inputs=(times, levels), seed=0
    )

    def answers(scale, offset):
        train, test = kp.hold_out(data.with_inputs((times, scale * levels + offset)))
        fit = kp.fit(train, seed=0)
        found = {
            "weights": scale * fit.network.input_weights,
            "score": fit.score(test).mean,
            "baselines": kp.score_baselines(fit, test).gain,
            "connections": kp.connections(fit).connected * 1.0,
        }
        if not offset:  # which the sampler refuses
            with warnings.catch_warnings(action="ignore", category=kp.ConvergenceWarning):
                draws = kp.sample_couplings(train, method="laplace", n_chains=1, n_draws=50, seed=0).posterior
            found["draws"] = scale * draws["input_weights"].values.mean((0, 1))
        return found

    expected = answers(1, 0)
    for change in ((1e6, 0), (1e-6, 0), (1, 300)):
        for name, found in answers(*change).items():
            np.testing.assert_allclose(found, expected[name], atol=0.01, err_msg=name)


def test_a_soft_fit_finds_the_noise_of_its_readings_and_the_unit_of_its_time():
    clean = kp.SoftSpins([[0, 0], [1.2, 0]]).simulate(600.0, 0.1, seed=0).values.numpy()
    noisy = clean + 0.3 * np.random.default_rng(0).normal(size=clean.shape)
    assert kp.fit(kp.read_traces(clean, step=0.1), seed=0).network.reading_noise is None
    edge = kp.fit(kp.read_traces(noisy, step=0.001), seed=0).edges().iloc[1]
    assert abs(edge.coupling - 120) < 4 * edge.standard_error < 60


def test_a_stimulus_that_never_switches_is_refused():
    flips = kp.Glauber(np.zeros((2, 2))).simulate(50.0, seed=0)
    with pytest.raises(kp.InputError, match="never change"):
        kp.fit(flips.with_inputs((1000 * np.arange(10.0), np.arange(10) % 2)))


@pytest.mark.filterwarnings("ignore:.*shared a bin")
def test_a_rate_in_hz_counts_every_spike():
    times = np.arange(0, 100, 0.01)
    spikes = np.random.default_rng(0).uniform(0, 100, 3000)
    recording = kp.read_recording({"a": spikes}, bin_width=0.1).with_covariates(
        x=kp.Position((times, np.sin(times)), 3)
    )
    curves = kp.tuning_curves(kp.fit(recording, seed=0), "x", n_bins=2)
    assert kp.inspect_recording(recording).rate.item() == pytest.approx(30, rel=0.01)
    np.testing.assert_allclose([curves.observed, curves.predicted], 30, rtol=4 / 1500**0.5)


def test_time_within_a_trial_has_one_origin():
    generator = np.random.default_rng(0)
    spins = generator.choice([-1, 1], (300, 21, 2))
    course = np.linspace(-0.6, 0.6, 20)
    spins[:, 1:, 1] = np.where(generator.uniform(-1, 1, (300, 20)) < np.tanh(course * spins[:, :-1, 0]), 1, -1)
    cuts = generator.integers(0, 8, 300)
    trials = [trial[cut:] for trial, cut in zip(spins, cuts, strict=True)]
    fit = kp.fit(
        kp.Recording(trials, times=[np.arange(cut, 21) * 0.01 for cut in cuts], bin_width=0.01), vary_with="time"
    )
    found = fit.varying_couplings.mean.sel(source=0, target=1).values
    np.testing.assert_allclose(found[4:-2], course[4:-2], atol=4 / 300**0.5 / 2)
    apart = kp.Recording(spins, times=np.arange(300.0)[:, None] + np.arange(21) * 0.01, bin_width=0.01)
    with pytest.raises(kp.InputError, match="whole trials"):
        kp.fit(apart, vary_with="time").predict(apart.select(steps=slice(10, 21)))


def test_a_verdict_is_the_same_in_bits_and_nats_and_knows_a_factor_within_a_row():
    generator = np.random.default_rng(0)
    train, test = kp.hold_out(np.sign(generator.normal(size=(1500, 1)) + generator.normal(size=(1500, 6))))
    fit = kp.fit(train, 1, seed=0)
    in_bits = " ".join(kp.verdict(fit, kp.score_baselines(fit, test, unit="bits"), edges=False))
    assert "in bits a step" in in_bits and "nats" not in in_bits and "within a row" in in_bits


def test_a_fit_that_lacks_hidden_spins_gives_no_entropy_production():
    seen = kp.KineticIsing.random(8, 1.5, n_hidden=3, seed=1).simulate(20_000, seed=0)[:, :5]
    with pytest.raises(kp.InputError, match="more hidden spins"):
        kp.entropy_production(kp.fit(seen, seed=0))
