"""Is the posterior of `sample_couplings` right? Writes the tables and the figure of docs/calibration.md."""

import warnings
from collections.abc import Iterator
from typing import Any

import arviz as az
import joblib
import numpy as np
from matplotlib.figure import Figure
from measure import DOCS, duration, publish, run, timed
from scipy import stats

import kinising_ppl as kp

N, N_RUNS, N_KEPT, N_BINS = 3, 100, 19, 5
QUANTITIES = ("coupling between seen spins", "size of the hidden spin's outputs", "sum of all squares", "log evidence")


def invariants(couplings: np.ndarray, seen: Any) -> np.ndarray:
    """Quantities that the sign of the hidden spin leaves alone, for each of several networks."""
    evidence = kp.log_evidence(kp.KineticIsing(couplings, n_hidden=1), seen).sum(-1)
    return np.stack([couplings[:, 0, 1], (couplings[:, :-1, -1] ** 2).sum(1), (couplings**2).sum((1, 2)), evidence], 1)


def rank(seed: int, assumed_strength: float) -> np.ndarray:
    """Draw a network from the prior and data from it, and rank the truth among thinned draws of the posterior."""
    network = kp.KineticIsing.random(N, 1.0, n_hidden=1, seed=seed)
    seen = network.simulate(10, n_trials=6, seed=seed)[..., :-1]
    options = {"coupling_strength": assumed_strength, "bias_scale": 0, "n_chains": 1, "n_warmup": 60}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # no run is left out, whatever its diagnostics say
        draws = kp.sample_couplings(seen, 1, n_draws=5 * N_KEPT, seed=seed, **options).posterior["couplings"].values
    return (invariants(draws[0, 4::5], seen) < invariants(network.couplings.numpy()[None], seen)).sum(0)


def ranks() -> None:
    figure, rows = Figure(figsize=(11, 4.6), layout="constrained"), []
    priors = {"right prior": (1.0, N_RUNS), "prior too narrow by half": (0.5, N_RUNS // 2)}
    for axes, (name, (strength, n_runs)) in zip(figure.subplots(2, 4, sharey="row"), priors.items(), strict=True):
        found = np.array(joblib.Parallel(-1)(joblib.delayed(rank)(seed, strength) for seed in range(n_runs)))
        counts = [np.bincount(column * N_BINS // (N_KEPT + 1), minlength=N_BINS) for column in found.T]
        rows.append([name, n_runs, *(f"{stats.chisquare(count).pvalue:.2g}" for count in counts)])
        for ax, count, quantity in zip(axes, counts, QUANTITIES, strict=True):
            ax.axhspan(*stats.binom.interval(0.99, n_runs, 1 / N_BINS), color="0.88")
            ax.stairs(count, np.linspace(0, N_KEPT + 1, N_BINS + 1), color="black")
            ax.set(xlabel="rank of the truth", ylabel=f"runs, {name}" if ax is axes[0] else "")
            ax.set_title(quantity, fontsize="medium")
    figure.savefig(DOCS / "figures" / "calibration.png", dpi=110)
    publish("ranks", ["Sampler's prior", "Runs", *QUANTITIES], rows)


def coverage() -> None:
    def rows() -> Iterator[list[Any]]:
        shares = []
        for seed in range(10):
            network = kp.KineticIsing.random(8, 2.0, n_hidden=2, seed=seed)
            seen = network.simulate(50, n_trials=40, seed=seed)[..., :6]
            draws, seconds = timed(kp.sample_couplings, seen, 2, coupling_strength=2.0, bias_scale=0, seed=seed)
            values = draws.posterior["couplings"].values.reshape(-1, 8, 8)
            truth = kp.align(network, kp.KineticIsing(values.mean(0))).network.couplings.numpy()
            low, high = np.quantile(values, [0.05, 0.95], axis=0)
            shares.append(((low < truth) & (truth < high)).mean())
            r_hat, divergent = float(az.rhat(draws)["couplings"].max()), int(draws.sample_stats["diverging"].sum())
            warned = "no" if draws.attrs["converged"] else "yes"
            yield [seed, f"{r_hat:.3f}", divergent, warned, f"{shares[-1]:.0%}", duration(seconds)]
        yield ["all", "", "", "", f"**{np.mean(shares):.1%}**", ""]

    publish("coverage", ["Network", "Largest R-hat", "Divergences", "Warned", "Covered", "Time"], rows())


if __name__ == "__main__":
    run(ranks, coverage)
