"""What was released keeps working."""

import pytest
import torch
from stored import FIXTURES

import kinising_ppl as kp


def test_seeds_give_the_numbers_of_the_first_release():
    network = kp.KineticIsing.random(6, 2.0, n_hidden=1, seed=0)
    spins = network.simulate(50, n_trials=8, seed=0)[..., :5]
    found = [
        kp.log_evidence(network, spins).sum(),
        kp.fit(spins, 1, e_step="gibbs", penalty=2.0, seed=0).history[4],
        kp.cross_validate(spins, 0, penalty=2.0, seed=0).totals.sum(),
        kp.sample_paths(network, spins, n_samples=3, seed=0).spins.sum(),
        kp.simulate_ensemble(4, 2, n_samples=5, seed=0).log_evidence.sum(),
    ]
    assert [value.item() for value in found] == pytest.approx(
        [-639.2057863, -909.0546567, -856.4729192, 14.0, -198.4669955], abs=1e-6
    )


def test_an_old_fit_tells_its_network_which_spins_are_hidden():
    old = kp.load(FIXTURES / "format-1-special" / "fit-with-an-inner-hidden-spin.nc")
    spins = kp.KineticIsing.random(4, 2.0, seed=0).simulate(60, seed=0)
    assert old.network.hidden == (1,)
    torch.testing.assert_close(kp.infer(old.network, spins).magnetization, old.posterior.magnetization)
