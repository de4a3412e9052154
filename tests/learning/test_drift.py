import numpy as np
import pytest
from changes import PLANTED, drifting
from references import command
from scipy import stats

import kinising_ppl as kp


@pytest.fixture(scope="module")
def recording():
    return drifting("sine", 1000, PLANTED, 30_000).select(units=range(6))


@pytest.fixture(scope="module")
def fit(recording):
    return kp.fit(recording, lags=8, seed=0)


def calls(fit):
    return fit.edges().query("kind == 'seen' and significant")[["source", "target"]].values.tolist()


def test_a_shared_gain_makes_no_false_edge_with_or_without_drift(recording, fit):
    plain = kp.fit(recording, lags=8, drift=False, seed=0)
    assert plain.unseen_drive.rank and calls(plain) == calls(fit) == [[0, 1]]
    assert "drift='auto'" in " ".join(kp.verdict(plain)) and "the fit allows for that" in " ".join(kp.verdict(fit))


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["ramp", "steps", "random walk", "a unit fades"])
def test_absent_couplings_have_uniform_p_values_under_drift(shape):
    edges = kp.fit(drifting(shape, 1001), lags=8, seed=0).edges().query("kind == 'seen'")
    assert (edges.p_value < 0.05).sum() <= stats.binom.ppf(0.999, len(edges), 0.05)


def test_data_without_drift_gives_the_plain_fit():
    steady = drifting("none", 1000, n_bins=10_000)
    found = kp.fit(steady, seed=0)
    assert found.drift is None and found.network.couplings.equal(kp.fit(steady, drift=False, seed=0).network.couplings)
    assert kp.fit(steady, drift=20.0, seed=0).drift.shape == (10_000, 12)


def test_the_drift_is_the_true_gain_on_the_recordings_own_clock():
    gain = 0.4 * np.sin(np.arange(40_000) / 3000)
    spins = np.random.default_rng(0).uniform(-1, 1, (40_000, 4)) < np.tanh(gain - 1)[:, None]
    train, test = kp.hold_out(kp.Recording(spins.reshape(40, 1000, 4), bin_width=0.5))
    found = kp.fit(train, seed=0)
    truth = gain[np.round(found.drift.time.values * 2).astype(int)]
    assert len(truth) == 32_000 and np.std(found.drift.mean("spin") - truth) < 0.2 * gain.std()
    fields = (gain - 1).reshape(40, 1000, 1)[4::5, 1:]
    best = -np.logaddexp(0, -2 * fields * test.spins[:, 1:].numpy()).sum(-1).mean()
    scores = kp.score_baselines(found, test, repeats=False).score
    assert best - scores["fit"] < 0.1 * (best - scores["independent units"])


def test_the_evidence_is_that_of_the_plain_formula(recording):
    found = kp.fit(recording, seed=0)
    spins = recording.spins.double().numpy()
    fields = spins[:-1] @ found.network.couplings.numpy().T + found.network.biases.numpy() + found.drift.values[1:]
    expected = -np.logaddexp(0, -2 * fields * spins[1:]).sum(1).mean()
    assert float(found.score(recording).mean) == pytest.approx(expected, abs=1e-9)


def test_a_held_out_row_is_predicted_from_earlier_rows_alone(recording):
    train, test = kp.hold_out(recording)
    found = kp.fit(train, seed=0)
    changed = test.spins.clone()
    changed[3000:] = 1
    other = kp.Recording(changed, times=test.times, bin_width=test.bin_width)
    drifts = [found.predictor.on(each.as_trials())[1].inputs for each in (test, other)]
    assert drifts[0][:3001].equal(drifts[1][:3001]) and not drifts[0].equal(drifts[1])
    assert found.score(test).mean > kp.fit(train, drift=False, seed=0).score(test).mean


def test_a_basis_of_time_does_no_harm_on_a_held_out_end(recording):
    train, test = kp.hold_out(recording.with_inputs(kp.time_basis(recording, 45)))
    scores = kp.score_baselines(kp.fit(train, seed=0), test)
    assert scores.gain["independent units"] > -0.05


def test_a_stored_fit_keeps_its_drift_and_the_report_draws_it(fit, recording, tmp_path):
    kp.save(fit, tmp_path / "fit.nc")
    assert kp.load(tmp_path / "fit.nc").score(recording).mean == fit.score(recording).mean
    kp.write_report(fit, tmp_path / "report.html")
    assert "<h2>Drift</h2>" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.arviz
def test_a_sampler_allows_for_drift(recording):
    short = recording.select(units=range(3), steps=slice(8000))
    draws = kp.sample_couplings(short, method="laplace", bias_scale=3, n_chains=1, n_draws=20, seed=0)
    found = kp.fit(short, seed=0)
    assert "drift_weights" in draws.posterior
    evidence = float(draws.log_likelihood["spins"].mean())
    n_weights = 12 + draws.posterior["drift_weights"][0, 0].size
    assert abs(evidence - found.posterior.log_evidence.item()) < n_weights
    assert set(kp.predictive_check(draws, n_replicates=4, seed=0).observed) >= {"rate", "equal_time"}


@pytest.mark.slow
def test_the_verdict_says_that_a_slow_hidden_spin_may_be_drift():
    couplings = np.zeros((5, 5))
    couplings[:, 4] = [0.3, 0.3, 0.3, 0.3, 3.8]
    spins = kp.KineticIsing(couplings).simulate(20_000, seed=0)[:, :4]
    assert "cannot be told from" in " ".join(kp.verdict(kp.fit(spins, 1, seed=0)))


@pytest.mark.parametrize("drift, words", [("slow", "must be 'auto'"), (-1.0, "time scale"), (1e-3, "no faster than")])
def test_a_bad_time_scale_is_refused(recording, drift, words):
    with pytest.raises(kp.InputError, match=words):
        kp.fit(recording, drift=drift)


def test_the_command_takes_the_flag(recording, tmp_path):
    kp.save(recording.select(units=range(3), steps=slice(8000)), tmp_path / "spikes.nc")
    line = [
        "fit",
        str(tmp_path / "spikes.nc"),
        "--no-baselines",
        "--no-edges",
        "--overwrite",
        "--out",
        str(tmp_path),
        "--drift",
    ]
    for flag in ("none", "10"):
        command([*line, flag])
        assert (kp.load(tmp_path / "fit.nc").drift is None) == (flag == "none")
