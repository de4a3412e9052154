"""What was released keeps working."""

import json

import pytest
import torch
from signatures import public_interface
from stored import FIXTURES

import kinising_ppl as kp

NOW_CHOSEN_BY_THE_DATA = ("kinising fit --penalty", "kinising fit --input-penalty")  # their defaults were 2 and 1
STILL_ONE_UNLESS_SOFT = " --coupling-strength"  # test_command.py holds these to their old default


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("interface-*.json")), ids=lambda path: path.stem)
def test_released_names_arguments_and_flags_remain(path):
    today = public_interface()
    for name, released in json.loads(path.read_text()).items():
        assert name in today
        if name in NOW_CHOSEN_BY_THE_DATA or name.endswith(STILL_ONE_UNLESS_SOFT):
            continue
        positional = [argument for argument in released if ":POSITIONAL" in argument]
        # An argument that had to be given may gain a default, since every old call gives it.
        now = [bare if (bare := argument.partition("=")[0]) in released else argument for argument in today[name]]
        assert now[: len(positional)] == positional, name
        assert set(released) <= set(now), name
        added = set(now) - set(released)
        assert all("=" in argument or "VAR_" in argument for argument in added), f"{name} needs a new argument"


def test_seeds_give_the_numbers_of_the_first_release():
    network = kp.KineticIsing.random(6, 2.0, n_hidden=1, seed=0)
    spins = network.simulate(50, n_trials=8, seed=0)[..., :5]
    found = [
        kp.log_evidence(network, spins).sum(),
        kp.fit(spins, 1, penalty=2.0, seed=0).history[4],
        kp.fit(spins, 1, e_step="gibbs", penalty=2.0, seed=0).history[4],
        kp.cross_validate(spins, 0, penalty=2.0, seed=0).totals.sum(),
        kp.sample_paths(network, spins, n_samples=3, seed=0).spins.sum(),
        kp.simulate_ensemble(4, 2, n_samples=5, seed=0).log_evidence.sum(),
    ]
    assert [value.item() for value in found] == pytest.approx(
        [-639.2057863, -623.1345377, -909.0546567, -856.4729192, 14.0, -198.4669955], abs=1e-6
    )


def test_an_old_fit_tells_its_network_which_spins_are_hidden():
    old = kp.load(FIXTURES / "format-1-special" / "fit-with-an-inner-hidden-spin.nc")
    spins = kp.KineticIsing.random(4, 2.0, seed=0).simulate(60, seed=0)
    assert old.network.hidden == (1,)
    torch.testing.assert_close(kp.infer(old.network, spins).magnetization, old.posterior.magnetization)
