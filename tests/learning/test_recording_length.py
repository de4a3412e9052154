import numpy as np
import pytest
from scipy import stats
from wrong_couplings import refitted

import kinising_ppl as kp


def test_free_spins_have_the_error_of_a_correlation():
    plan = kp.plan_recording(kp.KineticIsing(np.zeros((4, 4))), [100, 900], seed=0)
    assert plan.coupling_error.tolist() == pytest.approx([1 / 10, 1 / 30], rel=0.01)
    assert plan.power[900] == pytest.approx(stats.norm.cdf(3 - stats.norm.isf(0.025 / 12)), abs=0.01)
    assert plan.only_asymptotic.tolist() == [True, False] and plan.hidden_error.hasnans


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kinising_ppl.DataWarning")
def test_the_plan_foretells_real_fits_with_a_hidden_spin():
    network = kp.KineticIsing.random(8, 1.5, n_hidden=1, seed=0)
    plan = kp.plan_recording(network, 2000, seed=0).iloc[0]
    squares, hidden_error = np.mean([refitted(network, 2000, seed) for seed in range(6)], axis=0)
    assert plan.coupling_error == pytest.approx(squares**0.5, rel=0.15)
    assert plan.hidden_error == pytest.approx(hidden_error, abs=0.01)


def test_a_pilot_fit_with_history_and_inputs_foretells_its_own_errors():
    inputs = np.random.default_rng(0).normal(size=(3001, 1))
    spins = kp.KineticIsing(np.zeros((3, 3)), -0.5, np.full((3, 1), 0.5)).simulate(inputs=inputs, seed=0)
    pilot = kp.fit(spins, inputs=inputs, lags=4, seed=0)
    expected = pilot.edges().standard_error.pow(2).mean() ** 0.5
    assert kp.plan_recording(pilot, 3000, seed=0).coupling_error.item() == pytest.approx(expected, rel=0.05)
