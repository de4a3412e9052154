"""Each test provokes a message, and then does what it says."""

import re

import numpy as np
import pytest

import kinising_ppl as kp

NETWORK = kp.KineticIsing.random(8, 2.0, n_hidden=2, seed=0)
SEEN = NETWORK.simulate(60, n_trials=8, seed=0)[..., :6]
WIDE = kp.KineticIsing.random(30, n_hidden=24, seed=0)
WIDE_SEEN = WIDE.simulate(5, seed=0)[:, :6]


@pytest.mark.parametrize(
    ("job", "meant"),
    [
        (lambda: kp.fit(SEEN).score(SEEN, units="bits"), "unit"),
        (lambda: kp.fit(SEEN).score(SEEN, method="particle", n_particle=9), "n_particles"),
        (lambda: kp.fit(SEEN).infer(SEEN, sead=0), "seed"),
        (lambda: kp.infer(NETWORK, SEEN, metod="exact"), "method"),
        (lambda: kp.infer(NETWORK, SEEN, method="cavity", dampng=0.5), "damping"),
        (lambda: kp.cross_validate(SEEN, n_fold=2), "n_folds"),
        (lambda: kp.simulate_ensemble(n_sample=2), "n_samples"),
        (lambda: kp.sweep({"n_hidden": [1]}, n_step=2), "n_steps"),
    ],
)
def test_a_misspelt_option_names_the_right_one(job, meant):
    with pytest.raises(kp.InputError, match=f"Did you mean {meant}\\?"):
        job()


def test_an_option_of_another_engine_names_it():
    with pytest.raises(kp.InputError, match="Pass method='gibbs' with it"):
        kp.infer(NETWORK, SEEN[0], n_chains=2)
    assert kp.infer(NETWORK, SEEN[0], method="gibbs", n_chains=2, seed=0).converged


def test_a_fit_goes_on_from_initial_alone():
    with pytest.warns(kp.ConvergenceWarning, match="pass it as initial="):
        early = kp.fit(SEEN, 2, max_iterations=3, seed=0)
    later = kp.fit(SEEN, initial=early)
    assert later.converged and later.hidden == (6, 7)
    # Each of those chose a prior of its own, and objectives can be compared only under one.
    assert kp.fit(SEEN, initial=early, penalty=early.penalty).history[0] > early.history[-1]


@pytest.mark.parametrize("job", [kp.infer, kp.sample_paths])
def test_gibbs_mixes_with_the_sweeps_that_it_asks_for(job):
    options = {"method": "gibbs", "max_iterations": 100}
    network = kp.KineticIsing.random(12, 1.5, n_hidden=8, seed=0)
    spins = network.simulate(10, seed=0)
    with pytest.warns(kp.ConvergenceWarning, match="not mixed") as caught:
        job(network, spins, seed=0, **options)
    options["max_iterations"] = int(re.search(r"max_iterations=(\d+), or more", str(caught[0].message))[1])
    assert job(network, spins, seed=0, **options).converged


def test_the_particle_filter_converges_with_more_particles():
    with pytest.warns(kp.ConvergenceWarning, match="Raise n_particles in fit.score"):
        (found := kp.fit(SEEN, 2, seed=0)).score(SEEN[:5], method="particle", n_particles=8)
    assert found.score(SEEN[:5], method="particle", n_particles=512).converged


@pytest.mark.parametrize(
    ("job", "advice", "followed"),
    [
        (lambda: kp.infer(WIDE, WIDE_SEEN, method="exact"), "method='auto'", lambda: kp.infer(WIDE, WIDE_SEEN, seed=0)),
        (lambda: kp.infer(WIDE, WIDE_SEEN, method="enum"), "method='auto'", lambda: kp.infer(WIDE, WIDE_SEEN, seed=0)),
        (
            lambda: kp.log_evidence(WIDE, WIDE_SEEN),
            "estimate_log_evidence",
            lambda: kp.estimate_log_evidence(WIDE, WIDE_SEEN, seed=0),
        ),
        (
            lambda: kp.most_likely_path(WIDE, WIDE_SEEN),
            "sample_paths with method='gibbs'",
            lambda: kp.sample_paths(WIDE, WIDE_SEEN, method="gibbs", seed=0),
        ),
        (lambda: kp.fit(kp.hide(SEEN, [0, 1]), 1), "n_hidden=2", lambda: kp.fit(kp.hide(SEEN, [0, 1]), 2, seed=0)),
        (
            lambda: kp.sample_couplings(SEEN, 24),
            "Lower n_hidden",
            lambda: kp.sample_couplings(SEEN, 0, method="svi", n_iterations=400, n_draws=4, seed=0).attrs,
        ),
        (
            lambda: kp.cross_validate(SEEN[:2], 0, by="trials"),
            "by='blocks'",
            lambda: kp.cross_validate(SEEN[:2], 0, by="blocks"),
        ),
    ],
)
def test_a_refusal_names_what_works(job, advice, followed):
    with pytest.raises(kp.InputError, match=advice):
        job()
    result = followed()
    assert result["converged"] if isinstance(result, dict) else result.converged


def test_the_advice_on_memory_suits_the_data(monkeypatch):
    monkeypatch.setenv("KINISING_MEMORY_GB", "0.0001")
    batch = NETWORK.replace(couplings=np.stack([NETWORK.couplings] * 2))
    for network, spins, advice in [
        (NETWORK, SEEN[0], "shorter stretch"),
        (NETWORK, SEEN, "fewer trials"),
        (batch, SEEN, "fewer networks"),
    ]:
        with pytest.raises(kp.InputError, match=advice):
            kp.infer(network, spins, method="cavity")
    assert kp.infer(NETWORK, SEEN[0, :20], method="cavity").converged
