"""One small result of each kind. Run this file to write the fixtures of a new format version."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import kinising_ppl as kp
from kinising_ppl.core.files import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "fixtures"
COUPLINGS = [[0.5, -1.0, 0.25], [0.0, 0.75, 1.5], [-0.5, 1.0, 0.0]]


def examples():
    network = kp.KineticIsing(COUPLINGS, [0.1, 0.0, -0.2], [[1.0], [0.0], [0.5]], ["=1+1", "神経"], 1)
    inputs = [np.linspace(0, 1, rows)[:, None] for rows in (30, 20)]
    trials = [network.simulate(inputs=u, seed=i)[:, :2] for i, u in enumerate(inputs)]
    trials[0][3, 1] = np.nan
    recording = kp.Recording(trials, names=network.names[:2], bin_width=0.02, inputs=inputs, notes=["A note."])
    study, fit = kp.simulate_ensemble(3, 2, 1.0, 3, 8, seed=1), kp.fit(recording, 1, seed=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kp.ConvergenceWarning)
        warnings.simplefilter("ignore", kp.DataWarning)
        selection = kp.cross_validate(recording, [0], penalty=[1, 10], n_folds=2, seed=8)
        draws = kp.sample_couplings(recording, 1, method="svi", n_iterations=20, n_chains=1, n_draws=4, seed=3)
    return {
        "network": network,
        "recording": recording,
        "posterior": kp.infer(network, recording, method="gibbs", seed=4),
        "paths": kp.sample_paths(network, recording, n_samples=2, seed=5),
        "marginals": kp.enumerate_marginals(kp.models.kinetic_ising, network, trials[1][:2], inputs=inputs[1][:2]),
        "evidence": kp.estimate_log_evidence(network, recording, seed=6),
        "theory": kp.replica.solve([0.4, 0.8], 1.0, 3),
        "study": study,
        "comparison": kp.compare(study),
        "sweep": kp.sweep({"n_hidden": [1, 2]}, n_observed=2, n_steps=2, n_samples=4, seed=7),
        "fit": fit,
        "score": fit.score(recording),
        "baselines": kp.score_baselines(fit, recording),
        "alignment": kp.align(fit, network),
        "plan": kp.plan_experiment(fit),
        "cross_validation": selection,
        "predictive_check": kp.predictive_check(fit, n_replicates=2, seed=9),
        "draws": draws,
    }


def examples_since_format_2():
    spikes = kp.read_recording({"a": [0.011, 0.052, 0.19], "b": [0.023, 0.11]}, bin_width=0.02)
    found = {
        "spikes": spikes.with_covariates(cue=kp.Events([0.03], (0.0, 0.06))),
        "fit_with_history": kp.fit(kp.KineticIsing(COUPLINGS).simulate(80, seed=0), lags=4, seed=0),
        "two_time_theory": kp.replica.solve_two_time(0.5, 0.5, 2, symmetry=1.0, n_paths=1000, seed=0),
        "soft_theory": kp.replica.solve_soft(0.5, 0.5),
        "filtering": kp.replica.filtering(0.5, 1.0, 2),
        "own_comparison": kp.compare(
            kp.simulate_ensemble(2, 1, 1.0, 2, 4, network=lambda: COUPLINGS, unseen=0.2, seed=0)
        ),
        "soft_study": kp.simulate_ensemble(2, 1, n_steps=2, n_samples=3, model="soft", duration=1.0, seed=0),
    }
    for network in (kp.Glauber(COUPLINGS, n_hidden=1, rate=2.0), kp.SoftSpins(COUPLINGS, n_hidden=1, leak=2.0)):
        data = kp.hide(network.simulate(20.0, n_trials=2, seed=0).only([0, 1]), [0], during=(1.0, 2.0))
        results = {
            "network": network,
            "data": data,
            "posterior": kp.infer(network, data),
            "paths": kp.sample_paths(network, data, n_samples=2, seed=0),
            "fit": kp.fit(data, seed=0),
        }
        found |= {f"{network.family}_{name}": result for name, result in results.items()}
    return found


def examples_since_format_3():
    couplings = np.zeros((8, 8))
    couplings[1, 0] = 1.0
    flips = kp.Glauber(COUPLINGS).simulate(200.0, seed=0)
    rising = np.random.default_rng(0).random((2000, 2)) < np.linspace(0.05, 0.5, 2000)[:, None]
    trials = kp.KineticIsing(COUPLINGS).simulate(4, n_trials=30, seed=0)
    return {
        "mismatched_theory": kp.replica.solve_mismatched(0.5, [1.0, 2.0], 2, correlation=0.5),
        "mismatched_comparison": kp.compare(kp.simulate_ensemble(3, 2, 1.0, 3, 8, correlation=0.5, seed=1)),
        "entropy_production": kp.entropy_production(kp.KineticIsing(COUPLINGS), seed=0),
        "irreversibility": kp.irreversibility(kp.KineticIsing(COUPLINGS), trials, seed=0),
        "drifting_fit": (drifting := kp.fit(rising, seed=0)),
        "drift_basis": drifting.drift_basis,
        "varying_fit": (varying := kp.fit(trials, vary_with="time", seed=0)),
        "modulation_basis": varying.modulation_basis,
        "contrast": kp.compare_conditions(rising, epochs={"a": (0, 900), "=b": (900, 2000)}, seed=0),
        "calibration": kp.calibrate(lambda _: ({"x": [0.5, 2.0]}, None), lambda *_: {"x": np.eye(19, 2)}, 20, seed=0),
        "sparse_fit": kp.fit(kp.KineticIsing(couplings).simulate(100, seed=0), seed=0),
        "driven_glauber_fit": kp.fit(flips, inputs=([0.0, 90.0], [0.0, 1.0]), seed=0),
        "driven_soft_fit": kp.fit(
            kp.SoftSpins(np.zeros((2, 2))).simulate(20.0, seed=0), inputs=([0, 9], [0, 1]), seed=0
        ),
        "glauber_fit_with_a_tolerance": kp.fit(flips, tolerance=0.01, seed=0),
    }


def examples_since_format_4():
    learned = kp.simulate_learning(8, 1.0, [20], n_samples=3, seed=0)
    sparse = kp.compare(kp.simulate_ensemble(6, 2, 1.0, 4, 8, in_degree=0.5, seed=1))
    counted = kp.SpikingNetwork(np.multiply(COUPLINGS, 0.2), n_hidden=1, emission="negative_binomial", dispersion=0.5)
    of_counts = kp.fit(counted.simulate(80, seed=0)[:, :2], emission="negative_binomial", seed=0)
    return {
        "spiking_network": counted,
        "fit_of_counts": of_counts,
        "score_of_counts": of_counts.score(of_counts.data),
        "forecast": kp.fit(kp.KineticIsing(COUPLINGS).simulate(80, seed=0), seed=0).forecast(
            None, 2, seed=0, n_paths=4
        ),
        "learning_theory": kp.replica.solve_learning([1, 3], 1.0, 0.5),
        "learning_study": learned,
        "learning_comparison": kp.compare(learned),
        "sparse_theory": sparse.theory,
        "sparse_comparison": sparse,
        "typed_table": pd.DataFrame({"day": pd.to_datetime(["2020-01-01", None]), "kind": pd.Categorical(["a", "b"])}),
        "odd_names": xr.Dataset({"rate": ("speed (cm/s)", [1.0, 2.0])}),
    }


if __name__ == "__main__":
    folder = FIXTURES / f"format-{FORMAT_VERSION}"
    folder.mkdir(parents=True)  # fails if it exists: a released format's fixtures never change
    results = examples() | examples_since_format_2() | examples_since_format_3() | examples_since_format_4()
    for name, result in results.items():
        kp.save(result, folder / f"{name}.nc")
    kp.sweep({"n_hidden": [1, 2]}, n_observed=2, n_steps=2, n_samples=4, seed=7, store=folder / "store")
