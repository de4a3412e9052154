"""What a fit of a real recording needs: priors from the data, covariates, epochs, the classics and a verdict."""

import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import torch
from layouts import new_nwb, save_nwb

import kinising_ppl as kp


def sparse_units(n_rows, n_units, rate=0.02, seed=0):
    return np.random.default_rng(seed).random((n_rows, n_units)) < rate


@pytest.mark.parametrize("strength", [0.3, 1.5])
def test_the_evidence_finds_the_spread_of_the_couplings(strength):
    network = kp.KineticIsing.random(20, strength, seed=0)
    spins = network.simulate(3000, seed=0)
    found = kp.fit(spins)
    cross = network.couplings[~torch.eye(20, dtype=torch.bool)]
    # Noise of variance 1 / 3000 on 380 couplings of variance 0.0045 moves their mean square by 3%.
    assert found.penalty.couplings == pytest.approx(1 / cross.square().mean().item(), rel=0.12)
    torch.testing.assert_close(kp.fit(spins, penalty=found.penalty).network.couplings, found.network.couplings)


def test_independent_sparse_units_are_not_overfitted():
    train, test = np.split(sparse_units(20_000, 20, 0.005), 2)
    independent = kp.fit(train, mask=np.zeros((20, 20))).score(test)
    gain, _ = kp.fit(train).score(test).gain_over(independent)
    weak_gain, weak_error = kp.fit(train, penalty=2.0).score(test).gain_over(independent)
    # Each parameter that is fitted to noise costs about half a nat. Here are 400 of them, but only two precisions.
    assert weak_gain < -3 * weak_error and gain > weak_gain / 20


@pytest.mark.parametrize("n_hidden, e_step", [(0, "auto"), (1, "gibbs")])
def test_the_scale_of_an_input_does_not_matter(n_hidden, e_step):
    inputs = np.random.default_rng(0).normal(size=(1000, 2))
    network = kp.KineticIsing.random(5, seed=0).replace(input_weights=np.full((5, 2), 0.5))
    spins = network.simulate(inputs=inputs, seed=0)[:, : 5 - n_hidden]
    scales = np.array([2.0**-20, 2.0**10])
    plain, scaled = (kp.fit(spins, n_hidden, inputs=inputs * each, e_step=e_step, seed=0) for each in (1, scales))
    np.testing.assert_allclose(scaled.network.input_weights.numpy() * scales, plain.network.input_weights, atol=1e-6)
    assert plain.network.input_weights[:4].mean() > 0.4


def test_an_array_gives_each_coupling_its_own_penalty(tmp_path):
    spins = kp.KineticIsing.random(4, 2.0, seed=0).simulate(500, seed=0)
    allowed = np.tri(4, dtype=bool)
    found = kp.fit(spins, penalty=np.where(allowed, 3.0, 1e12))
    expected = kp.fit(spins, penalty=3.0, mask=allowed)
    np.testing.assert_allclose(found.network.couplings, expected.network.couplings, atol=1e-6)
    kp.save(found, tmp_path / "fit.nc")
    assert torch.equal(kp.load(tmp_path / "fit.nc").penalty.couplings, found.penalty.couplings)


def test_a_fit_simulates_from_the_rates_of_its_data():
    first_rows = kp.fit(sparse_units(5000, 5, 0.04)).network.simulate(0, n_trials=1000, seed=0)
    assert (first_rows == 1).double().mean().item() == pytest.approx(0.04, abs=0.012)


def test_a_wide_recording_is_cut_where_nothing_was_seen():
    spins = kp.KineticIsing.random(16, 2.0, seed=0).simulate(599, seed=0).numpy()[:, :15]
    epochs = [spins[:200].copy(), spins[230:400].copy(), spins[401:].copy()]
    spins[200:230] = spins[400] = np.nan
    with pytest.warns(kp.DataWarning, match="31 rows.*3 epochs"):
        found = kp.fit(kp.Recording(spins, bin_width=0.1), 1, seed=0)
    expected = kp.fit(epochs, 1, seed=0)
    assert found.e_step == "exact" and torch.equal(found.network.couplings, expected.network.couplings)
    assert torch.equal(found.posterior.magnetization[230:400], expected.posterior.magnetization[1])
    assert torch.equal(found.infer(spins).magnetization, found.posterior.magnetization)
    assert found.score(spins).mean == expected.score(epochs).mean
    assert found.posterior.to_dataframe().index[230] == pytest.approx(23.0)


BLANK = kp.Recording(np.ones((100, 1)), bin_width=0.1, times=5 + 0.1 * np.arange(100))


@pytest.mark.parametrize("rate", [3, 1000])
def test_a_sampled_signal_is_the_same_in_every_form(rate, tmp_path):
    times = (np.arange(20 * rate) + 0.5) / rate
    pd.DataFrame({"time (ms)": 1000 * times, "v": 2 * times}).to_csv(tmp_path / "a.csv", index=False)
    for signal in (
        (times, 2 * times),
        pd.Series(2 * times, times),
        nap.Tsd(times, 2 * times),
        kp.read_covariates(tmp_path / "a.csv"),
    ):
        np.testing.assert_allclose(BLANK.with_covariates(speed=signal).inputs[:, 0], 2 * (BLANK.row_times + 0.05))
    with pytest.raises(kp.InputError, match="covers"):
        BLANK.with_covariates(speed=(times / 1000, times))


def test_events_positions_and_trials_become_named_inputs_that_follow_the_data(tmp_path):
    file = new_nwb()
    file.add_trial_column("side", "left or right")
    for start, side in ((6.0, "left"), (9.0, "right")):
        file.add_trial(start_time=start, stop_time=start + 1, side=side)
    save_nwb(tmp_path / "a.nwb", file)
    angle = kp.Position((np.arange(0, 20, 0.5), np.arange(0, 20, 0.5) % 4), 4, period=4)
    data = BLANK.with_covariates(cue=nap.Ts([7.0, 7.5]), angle=angle, trial=kp.read_covariates(tmp_path / "a.nwb"))
    table = pd.DataFrame(data.inputs.numpy(), columns=data.input_names)
    assert table.filter(like="cue").sum(axis=1).round(9).tolist() == [0] * 20 + [1] * 5 + [2] * 5 + [1] * 5 + [0] * 65
    assert table["angle 0"][[29, 69]].tolist() == pytest.approx([0.95, 0.95])  # at 7.95 s, across the wrap
    assert np.flatnonzero(table["trial side right"]).tolist() == list(range(40, 50))
    with pytest.warns(kp.DataWarning, match="overlap"):
        nested = BLANK.with_covariates(task=pd.DataFrame({"start_time": [6.0, 6.1], "stop_time": [6.4, 6.2]}))
    assert nested.inputs[9:15, 0].tolist() == [0, 1, 2, 1, 1, 0]
    kp.save(data.split()[1], tmp_path / "a.nc")
    later = kp.load(tmp_path / "a.nc")
    assert later.input_names == data.input_names and torch.equal(later.inputs, data.inputs[50:])


def test_spikes_go_back_out_to_pynapple():
    spins = sparse_units(300, 3, 0.3).astype(float)
    spins[100:120] = np.nan
    spins[[0, -1]] = 1  # a reader's bins run from the first spike to the last
    recording = kp.Recording(spins, bin_width=0.01)
    back = kp.read_recording(recording.to_pynapple(), bin_width=0.01)
    assert np.array_equal(back.values, recording.values)
    posterior = kp.fit(recording, 1, seed=0).posterior
    in_an_epoch = ~posterior.unseen.all(1)
    np.testing.assert_array_equal(posterior.to_pynapple()["spin 3"].values, posterior.magnetization[in_an_epoch, 3])


def test_mean_field_estimates_err_as_roudi_and_hertz_predict():
    network = kp.KineticIsing.random(40, 0.3, seed=0)
    spins = network.simulate(100_000, seed=0)
    truth = network.couplings
    naive, tap = (
        (kp.mean_field_network(spins, method).couplings * truth).sum() / truth.square().sum()
        for method in ("naive", "tap")
    )
    # The slope of the naive estimate is the mean of sech^2 g, and its standard error here is 0.002.
    assert naive.item() == pytest.approx((spins @ truth.T).cosh().pow(-2).mean().item(), abs=0.008)
    assert 0 < tap - 1 < (1 - naive) / 2
    np.testing.assert_allclose(kp.delayed_correlations(spins, 0), np.cov(spins.T, bias=True), atol=1e-12)


def test_the_bound_of_textbook_em_lies_between_the_evidences():
    spins = kp.KineticIsing.random(4, 2.0, seed=0).simulate(200, seed=0)[:, :3]
    network, table = kp.textbook_em(kp.KineticIsing.random(4, n_hidden=1, seed=1), spins, 4)
    assert (np.diff(table.to_numpy().ravel()[1:]) > 0).all()
    assert table.log_evidence.iloc[-1] == pytest.approx(kp.log_evidence(network, spins).item())


def verdict_on(spins, **options):
    train, test = kp.hold_out(spins)
    found = kp.fit(train, seed=0, **options)
    return " ".join(kp.verdict(found, kp.score_baselines(found, test), held_out=test))


def test_the_verdict_names_drift_and_its_advice_on_history_works():
    assert "No drift" in verdict_on(sparse_units(10_000, 4, 0.1))
    changed = np.vstack([sparse_units(8000, 4, 0.1), sparse_units(2000, 4, 0.25, 1)])
    assert "4 of 4 units have other rates in the held-out data" in verdict_on(changed)
    # Not from the model: renewal processes whose intervals follow a gamma law
    intervals = np.random.default_rng(0).gamma(8, 1.5, (3, 1000))
    regular = np.stack([np.isin(np.arange(10_000), each.cumsum().astype(int)) for each in intervals], 1)
    assert "worse than “each unit's own history”" in (words := verdict_on(regular)) and "lags=64" in words
    assert "worse than" not in verdict_on(regular, lags=64)


@pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")
def test_inspect_flags_a_stray_time_and_units_that_fire_together():
    generator = np.random.default_rng(0)
    trains = {name: generator.uniform(0, 100, 500) for name in "abcd"}
    assert not kp.inspect_recording(kp.read_recording(trains, bin_width=0.01))["flags"].any()
    trains["b"] = np.append(trains["b"], trains["a"][:100] + 0.0002)
    trains["d"] = np.append(trains["d"], 900.0)
    flags = kp.inspect_recording(kp.read_recording(trains, bin_width=0.01))["flags"]
    assert flags.tolist()[:3] == ["fires within 0.5 ms of b", "fires within 0.5 ms of a", ""] and "stray" in flags["d"]


@pytest.mark.filterwarnings("ignore:fit.posterior comes from a short Gibbs run")
@pytest.mark.slow
def test_hidden_spins_do_not_make_the_prior_of_a_gibbs_fit_too_strong():
    network = kp.KineticIsing.random(16, 4.0, n_hidden=6, seed=0)
    spins = network.simulate(1500, seed=0)[:, :10]
    found = kp.fit(spins, 6, e_step="gibbs", seed=0)
    truth = 16 / 4.0**2
    assert found.penalty.couplings < 3 * truth < kp.fit(spins).penalty.couplings


def test_the_report_shows_hidden_spins_around_events(tmp_path):
    recording = kp.Recording(kp.KineticIsing.random(4, 2.0, seed=0).simulate(300, seed=0)[:, :3], bin_width=0.1)
    events = {"cue": kp.Events([5.0, 12.0]), "later": kp.Events([500.0])}
    kp.write_report(kp.fit(recording, 1, seed=0), tmp_path / "report.html", events=events)
    page = (tmp_path / "report.html").read_text()
    assert "around cue" in page and "around later" not in page
