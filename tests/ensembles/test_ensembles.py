"""Ensembles beyond the paper's, and what `compare` makes of them."""

import dataclasses
import json

import numpy as np
import pytest
import torch
from references import command

import kinising_ppl as kp


def sparse(generator, n_spins):
    return generator.normal(size=(n_spins, n_spins)) * (generator.random((n_spins, n_spins)) < 0.3)


def test_a_users_networks_and_gaps_are_stored_and_checked_without_a_theory(tmp_path):
    study = kp.simulate_ensemble(
        6, 2, n_steps=6, n_samples=600, network=sparse, unseen=0.15, method="exact", bias=0.3, seed=0
    )
    kp.save(kp.compare(study), tmp_path / "comparison.nc")
    loaded = kp.load(tmp_path / "comparison.nc")
    assert (loaded.verdict, loaded.theory, loaded.covered) == ("calibrated", None, False)
    network, spins = loaded.study.sample(7)
    assert (network.couplings == 0).any() and network.biases.tolist() == [0.3] * 8
    seen = kp.hide(spins[:, :6], loaded.study.gaps[7])
    torch.testing.assert_close(kp.infer(network, seen).magnetization[:, 6:], study.magnetization[7])
    assert len(kp.plot.comparison(loaded)) == 3

    def forward_only(network, observed):
        return kp.filter_spins(network, observed)

    wrong = kp.simulate_ensemble(
        6, 2, n_steps=6, n_samples=150, network=sparse, unseen=0.15, method=forward_only, seed=0
    )
    assert kp.compare(wrong).verdict == "miscalibrated"


def test_a_method_keeps_a_keyword_that_the_ensemble_now_has_too():
    got = []

    def named(network, observed, bias=1.0, step=None):
        got.append((bias, step, network.biases.abs().sum().item()))
        return kp.infer(network, observed)

    def with_any(network, observed, **options):
        return named(network, observed, **options)

    sizes = {"n_observed": 2, "n_hidden": 1, "n_samples": 2, "seed": 0}
    kp.simulate_ensemble(method=named, bias=0.0, step=3, **sizes)
    kp.sweep({"n_steps": [2]}, method=named, bias=0.0, step=3, **sizes)
    with pytest.warns(UserWarning, match="takes any keyword"):
        kp.simulate_ensemble(method=with_any, bias=0.0, step=3, **sizes)
    assert got == [(0.0, 3, 0.0)] * 6


def test_a_store_notices_each_new_setting(tmp_path):
    def run(**settings):
        return kp.sweep({"n_hidden": [1]}, n_observed=3, n_steps=2, n_samples=4, store=tmp_path, seed=0, **settings)

    first = run(network=sparse, unseen=0.2)
    assert run(network=sparse, unseen=0.2).identical(first) and not first.covered.any()
    for settings in ({}, {"network": sparse, "unseen": 0.3}, {"network": sparse, "unseen": 0.2, "bias": 1.0}):
        with pytest.raises(kp.InputError, match="other settings"):
            run(**settings)


@pytest.mark.slow
def test_a_sweep_over_the_bias_has_the_two_time_theory():
    table = kp.sweep({"bias": [0.0, 0.8]}, n_observed=18, n_hidden=6, n_steps=4, n_samples=800, seed=0)
    errors = np.hypot(table.overlap_mcse, table.overlap_theory_mcse)
    assert table.covered.all() and (abs(table.overlap - table.overlap_theory) < 4 * errors).all()
    assert abs(table.overlap[1] - table.overlap_theory[0]) > 4 * errors[1]  # the paper's theory would fail


def test_hide_takes_a_mask_of_entries():
    mask = np.array([[True, False], [False, False], [False, True]])
    recording = kp.Recording(np.ones((2, 3, 2)), names=["a", "b"])
    for given in (mask, np.stack([mask] * 2), [mask, mask], torch.from_numpy(mask)):
        np.testing.assert_array_equal(kp.hide(recording, given).spins.isnan(), [mask, mask])
    with pytest.raises(kp.InputError, match="must be boolean, and match"):
        kp.hide(recording, mask[:2])


@pytest.mark.parametrize("model", ["glauber", "soft"])
@pytest.mark.slow
def test_the_checks_at_every_size_pass_and_can_fail_in_continuous_time(model, tmp_path):
    def dense(generator):
        return generator.normal(0, 0.4, (6, 6))

    study = kp.simulate_ensemble(4, 2, n_steps=10, n_samples=200, model=model, duration=6.0, network=dense, seed=0)
    kp.save(study, tmp_path / "study.nc")
    network, _ = kp.load(tmp_path / "study.nc").sample(3)
    assert kp.compare(study).verdict == "calibrated" and torch.equal(network.couplings, study.couplings[3])
    shrunk = dataclasses.replace(study, magnetization=study.magnetization / 2)
    assert kp.compare(shrunk).verdict == "miscalibrated"
    assert (study.share_unstable > 0) == (model == "soft")


def test_the_bias_of_a_soft_step_vanishes_with_it():
    from kinising_ppl.diagnostics.comparison import bias_of_the_step

    biases = [
        bias_of_the_step(kp.simulate_ensemble(6, 3, n_samples=3, model="soft", duration=40.0, step=step, seed=0))[10]
        for step in (0.5, 0.05)
    ]
    assert 0 < biases[1] < biases[0] / 10


@pytest.mark.slow
def test_soft_ensembles_meet_their_theory_and_reject_another():
    study = kp.simulate_ensemble(30, 10, n_samples=100, model="soft", seed=0)
    assert study.coupling_strength == 0.5 and kp.compare(study).verdict in ("agrees", "finite size")
    assert kp.compare(study, theory=kp.replica.solve_soft(0.75, 0.8)).verdict == "differs"


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", ["--symmetry 1", "--model glauber --duration 4 --n-samples 400", "--model soft --n-samples 400"]
)
def test_compare_gives_a_verdict_and_a_figure(flags, tmp_path, capsys):
    command(["compare", *flags.split(), "--seed", "0", "--json", "--out", str(tmp_path / "figure.png")])
    assert (
        json.loads(capsys.readouterr().out)["verdict"] in ("agrees", "finite size")
        and (tmp_path / "figure.png").exists()
    )


@pytest.mark.slow
def test_the_commands_keep_k_at_one_except_for_soft_spins(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line, strength in (
        ("theory", 1),
        ("theory --model soft", 0.5),
        ("sweep --n-samples 2", 1),
        ("sweep --n-samples 2 --model soft", 0.5),
    ):
        command([*line.split(), "--json"])
        assert json.loads(capsys.readouterr().out)["table"][0]["coupling_strength"] == strength
    command(["compare", "--n-samples", "5", "--n-hidden", "2", "--out", "result.nc"])
    command(["simulate", "--seed", "0"])
    assert kp.load("result.nc").study.coupling_strength == 1
    assert torch.equal(kp.load("spins-network.nc").couplings, kp.KineticIsing.random(seed=0).couplings)
    command(["theory", "--symmetry", "1", "--n-steps", "2", "--seed", "0", "--out", "theory.nc"])
    assert kp.load("theory.nc").symmetry == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"duration": 3.0}, "model='glauber' or model='soft'"),
        ({"model": "glauber", "unseen": 0.1}, "unseen does not apply"),
        ({"network": lambda size: np.zeros((3, 3))}, "has a parameter size"),
        ({"network": lambda: np.zeros((4, 4))}, "3 spins"),
        ({"network": lambda: kp.Glauber(np.zeros((3, 3)))}, "another family"),
        ({"unseen": np.zeros((2, 2), dtype=bool)}, "21 rows"),
        ({"model": "soft", "self_coupling": 5.0}, "in a row were unstable"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(kp.InputError, match=message):
        kp.simulate_ensemble(2, 1, n_samples=2, seed=0, **settings)
