"""Is the posterior of `sample_couplings` right? Writes the tables and the figure of docs/calibration.md."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import arviz as az
import numpy as np
import torch
from matplotlib.figure import Figure
from measure import DOCS, duration, publish, run, timed

import kinising_ppl as kp

N = 3
QUANTITIES = ("coupling between seen spins", "size of the hidden spin's outputs", "sum of all squares", "log evidence")


def invariants(couplings: np.ndarray, seen: torch.Tensor) -> dict[str, np.ndarray]:
    """Quantities that the sign of the hidden spin leaves alone, for each of several networks."""
    evidence = kp.log_evidence(kp.KineticIsing(couplings, n_hidden=1), seen).sum(-1).numpy()
    values = couplings[:, 0, 1], (couplings[:, :-1, -1] ** 2).sum(1), (couplings**2).sum((1, 2)), evidence
    return dict(zip(QUANTITIES, values, strict=True))


def simulate(seed: int) -> tuple[dict[str, np.ndarray], torch.Tensor]:
    network = kp.KineticIsing.random(N, 1.0, n_hidden=1, seed=seed)
    seen = network.simulate(10, n_trials=6, seed=seed)[..., :-1]
    return {name: values[0] for name, values in invariants(network.couplings.numpy()[None], seen).items()}, seen


def estimate(assumed_strength: float, seen: torch.Tensor, seed: int) -> dict[str, np.ndarray]:
    options = {"coupling_strength": assumed_strength, "bias_scale": 0, "n_chains": 1, "n_warmup": 60}
    with warnings.catch_warnings(action="ignore"):  # no run is left out, whatever its diagnostics say
        draws = kp.sample_couplings(seen, 1, n_draws=95, seed=seed, **options)
    return invariants(draws.posterior["couplings"].values[0], seen)


def ranks() -> None:
    figure, rows = Figure(figsize=(11, 5), layout="constrained"), []
    priors = {"right prior": (1.0, 100), "prior too narrow by half": (0.5, 50)}
    with ProcessPoolExecutor(None, get_context("spawn"), torch.set_num_threads, (1,)) as executor:
        for axes, (name, (strength, n_runs)) in zip(figure.subplots(2, 4), priors.items(), strict=True):
            result = kp.calibrate(simulate, partial(estimate, strength), n_runs, executor, seed=0)
            rows.append([name, n_runs, *(f"{p_value:.2g}" for p_value in result.summary().p_value)])
            kp.plot.ranks(result, ax=axes)[0].set_ylabel(f"runs, {name}")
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
