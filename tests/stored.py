"""One small result of each kind. Run this file to write the fixtures of a new format version."""

import warnings
from pathlib import Path

import numpy as np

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


if __name__ == "__main__":
    folder = FIXTURES / f"format-{FORMAT_VERSION}"
    folder.mkdir(parents=True)  # fails if it exists: a released format's fixtures never change
    for name, result in examples().items():
        kp.save(result, folder / f"{name}.nc")
    kp.sweep({"n_hidden": [1, 2]}, n_observed=2, n_steps=2, n_samples=4, seed=7, store=folder / "store")
