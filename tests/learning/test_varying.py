import numpy as np
import pytest
from changes import varying_trials
from references import command, rms

import kinising_ppl as kp


@pytest.mark.slow
def test_smooth_couplings_are_recovered_within_their_bands():
    spins, truth = varying_trials("smooth", 1000)
    found = kp.fit(spins, vary_with="time", seed=0).varying_couplings
    assert rms(found.mean - truth) < 0.0295 and 0.9 < rms((found.mean - truth) / found.standard_error) < 1.1


def test_one_pair_among_many_is_found_and_keeps_its_size():
    spins, truth = varying_trials("one pair", 1000, n=5, n_steps=30)
    found = kp.fit(spins, vary_with="time", seed=0).varying_couplings
    assert found.summary().query("significant")[["source", "target"]].values.tolist() == [[0, 1]]
    assert rms((found.mean - truth)[:, 1, 0]) < 0.5 * truth[:, 1, 0].std()


@pytest.fixture(scope="module")
def by_speed():
    generator = np.random.default_rng(0)
    speed = generator.exponential(1, 6000)
    spins = generator.choice([-1, 1], (6000, 2))
    spins[1:, 1] = np.where(generator.uniform(-1, 1, 5999) < np.tanh(np.tanh(speed[1:] - 1) * spins[:-1, 0]), 1, -1)
    return kp.Recording(spins, bin_width=1.0).with_covariates(speed=(np.arange(6000) + 0.5, speed))


def test_couplings_follow_a_covariate_and_scores_know_of_it(by_speed, tmp_path):
    train, test = kp.hold_out(by_speed)
    fit = kp.fit(train, vary_with="speed", seed=0)
    course = fit.varying_couplings.mean.sel(source=0, target=1)
    assert rms(course - np.tanh(course.speed - 1)) < 0.1
    assert kp.score_baselines(fit, test).gain["couplings, no hidden spin"] > 0.08
    assert (kp.predictive_check(fit, seed=0).summary().eval("rms_gap / rms_spread") < 3).all()
    kp.save(fit, tmp_path / "fit.nc")
    assert kp.load(tmp_path / "fit.nc").varying_couplings.mean.equals(fit.varying_couplings.mean)


@pytest.mark.slow
def test_it_works_beside_a_hidden_spin_and_history():
    couplings = np.zeros((4, 4))
    couplings[:, 3] = 0.7
    spins = kp.KineticIsing(couplings).simulate(6, n_trials=1000, seed=0)[..., :3]
    found = kp.fit(spins, 1, lags=2, vary_with="time", seed=0).varying_couplings
    assert len(found.tests) == 9 and found.tests.p_value.min() > 0.001 / 9
    assert not np.ptp(found.mean.values[:, :, 3], axis=0).any()


def test_the_command_writes_the_tests_and_draws_the_course(tmp_path):
    kp.save(kp.Recording(varying_trials("smooth", 0, n=3, n_steps=10)[0]), tmp_path / "trials.nc")
    command(["fit", str(tmp_path / "trials.nc"), "--vary-with", "time", "--no-baselines", "--out", str(tmp_path)])
    assert "q_value" in (tmp_path / "varying.csv").read_text()
    assert "Couplings that vary" in (tmp_path / "report.html").read_text("utf-8")


def test_what_cannot_vary_is_refused(by_speed):
    with pytest.raises(kp.InputError, match="covariates are: speed"):
        kp.fit(by_speed, vary_with="sped")
    with pytest.raises(kp.InputError, match="no option vary_with"):
        kp.fit(kp.Glauber.random(2, seed=0).simulate(10.0, seed=0), vary_with="time")
