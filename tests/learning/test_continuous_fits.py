"""Learning in continuous time, and what follows a fit."""

import numpy as np
import pandas as pd
import pytest
import torch
from references import command

import kinising_ppl as kp
from kinising_ppl.core.families import FAMILIES, FUNCTIONS


@pytest.fixture(scope="module")
def glauber():
    truth = kp.Glauber.random(6, 2.0, n_hidden=1, rate=3.0, seed=1).replace(names=list("abcde"))
    train, test = kp.hold_out(truth.simulate(2000.0, seed=0).only(range(5)))
    return truth, kp.fit(train, 1, seed=0), test


@pytest.fixture(scope="module")
def soft():
    couplings = kp.SoftSpins.random(5, seed=1).couplings.numpy().copy()
    couplings[:, 4] = 1.0, -1.0, 0.8, 0.8, 0.5
    couplings[4, :4] = 0.0
    truth = kp.SoftSpins(couplings, n_hidden=1)
    train, test = kp.hold_out(truth.simulate(1500.0, 0.25, seed=0).only(range(4)))
    return truth, kp.fit(train, 1, seed=0), test


def test_a_glauber_fit_recovers_the_network_within_its_errors(glauber):
    truth, fit, test = glauber
    assert fit.converged and kp.align(fit, truth).relative_error < 0.1
    edges = fit.edges()
    true = kp.align(truth, fit).network.couplings.numpy().T.ravel()
    # Those onto the hidden spin are left out: they saturate its rates here, and their posterior is far from Gaussian.
    z = ((edges.coupling - true) / edges.standard_error)[edges.target != "hidden 1"]
    assert abs(np.sqrt(np.mean(z**2)) - 1) < 3.5 / np.sqrt(2 * len(z))
    scores = kp.score_baselines(fit, test)
    assert (scores.gain > 2 * scores.gain_error).tolist() == [True, True, False]
    assert "beats" in kp.verdict(fit, scores)[3] and "resemble" in kp.verdict(fit, scores)[4]
    again = kp.fit(fit.data, 1, penalty=fit.penalty, initial=fit, seed=0)
    assert kp.align(again, fit).relative_error < 1e-3


def test_aligning_leaves_the_evidence_alone(glauber):
    truth, _, test = glauber
    order, signs = [0, 1, 2, 3, 5, 4], torch.tensor([1, 1, 1, 1, -1, 1.0])
    for network in (
        truth.replace(names=None, n_hidden=2, biases=0.3),
        kp.SoftSpins(truth.couplings, 0.3, n_hidden=2, noise=np.arange(1.0, 7), activation="tanh"),
    ):
        noise = {"noise": network.noise[order]} if isinstance(network, kp.SoftSpins) else {}
        moved = network.replace(
            couplings=network.couplings[order][:, order] * signs * signs[:, None],
            biases=network.biases * signs,
            **noise,
        )
        data = network.simulate(3.0, seed=0)
        assert kp.align(moved, network).relative_error < 1e-20
        assert kp.log_evidence(kp.align(moved, network).network, data) == pytest.approx(kp.log_evidence(moved, data))


@pytest.mark.parametrize("family", [kp.Glauber, kp.SoftSpins])
def test_tests_of_absent_couplings_hold_their_level(family):
    p_values = []
    for seed in range(4):
        truth = family(np.diag(np.full(6, 0.2)) + np.eye(6, k=1) * 0.6)
        edges = kp.fit(truth.simulate(400.0, seed=seed), seed=0).edges().query("kind == 'seen'")
        is_real = edges.source == edges.target + 1
        assert edges.significant[is_real].all()
        p_values += list(edges.p_value[~is_real])
    assert abs(np.mean(p_values) - 0.5) < 3.5 / np.sqrt(12 * len(p_values))


def test_the_separate_curvatures_of_complete_flips_make_up_the_whole(monkeypatch):
    from kinising_ppl.learning.likelihoods.glauber import FlipLikelihood

    flips = kp.Glauber.random(3, seed=0).simulate(300.0, seed=0)
    quick = kp.fit(flips, seed=0).edges()
    monkeypatch.setattr(FlipLikelihood, "is_separable", property(lambda _: False, lambda *_: None))
    pd.testing.assert_frame_equal(kp.fit(flips, seed=0).edges(), quick, rtol=0.01, atol=1e-3)


@pytest.mark.slow
@pytest.mark.arviz
def test_laplace_warns_where_the_posterior_of_flips_is_skewed():
    truth = kp.Glauber.random(3, 2.0, n_hidden=0, seed=2)
    flips = truth.simulate(150.0, n_trials=4, seed=0)
    with pytest.warns(kp.ConvergenceWarning, match="skewed"):
        laplace = kp.sample_couplings(flips, method="laplace", n_draws=100, seed=0)
    nuts = kp.sample_couplings(flips, n_chains=2, n_warmup=200, n_draws=300, target_accept=0.9, n_workers=1, seed=0)
    first, second = (draws.posterior["couplings"].values.reshape(-1, 9) for draws in (nuts, laplace))
    assert np.abs((first.mean(0) - second.mean(0)) / second.std(0)).max() > 0.5
    assert nuts.attrs["converged"] and not laplace.attrs["converged"]
    assert kp.align(nuts, truth).relative_error < 0.2


@pytest.mark.slow
@pytest.mark.arviz
def test_nuts_and_laplace_agree_on_flips_where_laplace_does_not_warn(tmp_path):
    truth = kp.Glauber.random(3, 0.5, n_hidden=0, seed=2)
    flips = kp.hide(truth.simulate(150.0, n_trials=4, seed=0), [1], during=(10.0, 12.0))
    options = {"coupling_strength": 0.2, "seed": 0}
    nuts = kp.sample_couplings(flips, n_chains=2, n_warmup=100, n_draws=300, target_accept=0.9, n_workers=1, **options)
    laplace = kp.sample_couplings(flips, method="laplace", **options)
    first, second = (draws.posterior["couplings"].values.reshape(-1, 9) for draws in (nuts, laplace))
    assert np.abs((first.mean(0) - second.mean(0)) / first.std(0)).max() < 0.5
    np.testing.assert_allclose(first.std(0), second.std(0), rtol=0.25)
    assert nuts.log_likelihood["flips"].shape == (2, 300, 4)
    kp.save(nuts, tmp_path / "draws.nc")
    kp.write_report(kp.fit(flips, seed=0), tmp_path / "report.html", draws=kp.load(tmp_path / "draws.nc"))
    assert kp.hidden_posterior(nuts, n_draws=5).unseen[..., 1].any()


def test_a_linear_fit_finds_the_spectrum_and_refuses_edges(soft):
    truth, fit, test = soft
    scores = kp.score_baselines(fit, test)
    assert fit.converged and (scores.gain > 2 * scores.gain_error).tolist() == [True, True, False]
    assert kp.align(fit, truth).relative_error < kp.align(kp.fit(fit.data, seed=0), truth).relative_error
    with pytest.raises(kp.InputError, match="only the seen spins' spectrum"):
        fit.edges()


def test_rescaling_a_linear_hidden_spin_changes_no_spectrum(soft):
    truth, _, test = soft
    scales = torch.tensor([1, 1, 1, 1, -3.0], dtype=torch.float64)
    other = truth.replace(couplings=truth.couplings * scales[:, None] / scales, noise=scales.abs())
    assert kp.align(other, truth).relative_error < 1e-20
    assert kp.log_evidence(other, test) == pytest.approx(kp.log_evidence(truth, test))


def test_the_units_of_a_signal_do_not_matter():
    traces = kp.SoftSpins.random(3, seed=0).simulate(200.0, 0.5, seed=0)
    scales = np.array([1e-4, 1.0, 1e3])
    moved = kp.Traces(traces.row_values * scales + [1.0, -50.0, 0.0], traces.row_times / 1000)
    plain, other = kp.fit(traces, seed=0), kp.fit(moved, leak=1000.0, seed=0)
    np.testing.assert_allclose(
        other.network.couplings.numpy() * scales / scales[:, None] / 1000, plain.network.couplings, atol=2e-3
    )
    assert 500 < kp.fit(moved, seed=0).network.leak < 2000
    with pytest.warns(kp.DataWarning, match="Pass leak="):
        kp.fit(moved, leak=1.0, seed=0)


def test_reading_noise_and_tanh_are_learned():
    noisy = kp.SoftSpins.random(2, reading_noise=0.5, seed=0).simulate(400.0, 0.1, seed=0)
    np.testing.assert_allclose(kp.fit(noisy, reading_noise=True, seed=0).network.reading_noise, 0.5, rtol=0.1)
    truth = kp.SoftSpins.random(3, 2.0, activation="tanh", seed=1)
    fit = kp.fit(truth.simulate(300.0, 0.05, seed=0), activation="tanh", seed=0)
    assert kp.align(fit, truth).relative_error < 0.05


@pytest.mark.parametrize("name", ["glauber", "soft"])
def test_results_are_stored_plotted_and_reported(name, request, tmp_path):
    truth, fit, test = request.getfixturevalue(name)
    data = truth.simulate(8.0, n_trials=2, seed=0)
    posterior = kp.infer(truth, data)
    for result in (
        truth,
        data,
        posterior,
        kp.sample_paths(truth, data, n_samples=2, seed=0),
        fit,
        fit.score(test),
        kp.align(fit, truth),
    ):
        kp.save(result, tmp_path / "result.nc")
        loaded = kp.load(tmp_path / "result.nc")
        assert type(loaded) is type(result) and loaded.to_xarray().identical(result.to_xarray())
    kp.save(fit, tmp_path / "fit.nc")
    assert kp.load(tmp_path / "fit.nc").score(test).mean == fit.score(test).mean
    assert kp.plot.posterior(posterior, data, trial=1)[0].get_xlabel() == kp.plot.raster(data).get_xlabel() == "time"
    kp.write_report(fit, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<img") == 4 + (fit.network.family == "glauber")


def test_every_verb_works_or_says_by_name_that_it_does_not(glauber, soft):
    verbs = [getattr(kp, name) for name in kp.__all__ if getattr(kp, name) in FUNCTIONS]
    assert len(verbs) > 20
    for family, (_, _, data) in {"glauber": glauber, "soft": soft}.items():
        for verb in (verb for verb in verbs if family not in FUNCTIONS[verb]):
            with pytest.raises(kp.InputError, match=f"^{verb.__name__} does not apply to {FAMILIES[family]}"):
                verb(data)


@pytest.mark.parametrize("model", ["glauber", "soft"])
@pytest.mark.filterwarnings("ignore:These hidden spins do not clearly act")
def test_the_commands_go_from_a_simulation_to_a_report(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = ["--model", model]
    for line in (
        "simulate --n-spins 4 --n-hidden 1 --duration 150 --truth-out truth.csv --seed 0",
        "inspect spins.csv",
        "infer spins.csv --network spins-network.nc --truth truth.csv --out means.csv",
        "fit spins.csv --seed 0",
    ):
        command([*line.split(), *flags])
    assert "On held-out data" in capsys.readouterr().out and pd.read_csv("means.csv").columns[0] == "time"
    assert kp.load("fit/fit.nc").hidden == (3,) and (tmp_path / "fit" / "edges.csv").exists() == (model == "glauber")
    for arguments in (
        ["fit", "spins.csv", *flags, "--lags", "4"],
        ["fit", "spins.csv", "--leak", "2"],
        ["inspect", "spins.csv", *flags, "--bin-width", "1"],
    ):
        with pytest.raises(AssertionError):
            command(arguments)
        assert "does not apply to --model" in capsys.readouterr().err
