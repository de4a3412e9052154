"""How well `fit` recovers simulated networks. Writes the tables of docs/fitting-measured.md."""

import warnings
from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np
from measure import duration, publish, run, show, timed

import kinising_ppl as kp

warnings.simplefilter("ignore", kp.ConvergenceWarning)  # of the short Gibbs runs at k = 4


def recover(n: int, n_hidden: int, n_steps: int, seed: int) -> list[float]:
    network = kp.KineticIsing.random(n, 4.0, n_hidden=n_hidden, seed=seed)
    spins = network.simulate(n_steps, seed=seed)
    fit, seconds = timed(kp.fit, spins[:, :-n_hidden], n_hidden, seed=seed)
    alignment = kp.align(fit, network)
    right = (alignment.apply(fit.posterior.prediction) == spins)[:, -n_hidden:].double().mean()
    known = kp.infer(network, spins, method="gibbs", n_chains=2, max_iterations=600, seed=seed)
    return [
        right.item(),
        1 - kp.error_rate(known, spins).item(),
        alignment.relative_error,
        seconds,
        fit.posterior.converged,
    ]


def record() -> None:
    def rows() -> Iterator[list[Any]]:
        recover(40, 15, 300, 99)  # loads the compiled code
        for n, n_hidden, n_steps, n_seeds in ((40, 15, 6400, 5), (100, 40, 40_000, 1)):
            right, known, error, seconds, has_mixed = np.transpose(
                [recover(n, n_hidden, n_steps, seed) for seed in range(n_seeds)]
            )
            yield [
                f"N = {n}, H = {n_hidden}, T = {n_steps:,}",
                n_seeds,
                f"{right.mean():.2%} (worst {right.min():.2%})",
                f"{known.mean():.2%}",
                f"{error.mean():.4f} (worst {error.max():.4f})",
                duration(seconds.max()),
                int(has_mixed.sum()),
            ]

    header = [
        "Case",
        "Networks",
        "Hidden states right",
        "With the true couplings",
        "Relative squared error",
        "Slowest fit",
        "Posteriors that mixed",
    ]
    publish("record", header, rows())


def selection() -> None:
    def rows() -> Iterator[list[Any]]:
        for n_hidden in (0, 2, 4):
            chosen, errors = [], []
            for seed in range(10):
                network = kp.KineticIsing.random(12 + n_hidden, 2.0, seed=seed)
                seen = network.simulate(100, n_trials=40, seed=seed)[..., :12]
                chosen.append(kp.cross_validate(seen, range(6), penalty=2.0, n_folds=4, seed=seed).n_hidden)
                fits = [kp.fit(seen, number, penalty=2.0, seed=seed).network for number in (chosen[-1], 0)]
                errors.append([(fit.couplings[:12, :12] - network.couplings[:12, :12]).square().sum() for fit in fits])
            with_hidden, ignoring = np.mean(errors, 0)
            yield [
                n_hidden,
                " ".join(map(str, chosen)),
                chosen.count(n_hidden),
                f"{with_hidden:.3f}",
                f"{ignoring:.3f}",
            ]

    header = [
        "True number",
        "Chosen in ten runs",
        "Right",
        "Squared error among seen spins",
        "With hidden spins ignored",
    ]
    show(header, rows())


def short_record(seed: int) -> tuple[float, float, float]:
    """What the default fit loses against a start at the truth, with its error; and that fit's time."""
    generator = np.random.default_rng([seed, 1])
    n = int(generator.integers(20, 41))
    n_hidden = round(n * generator.uniform(0.1, 0.25))
    network = kp.KineticIsing.random(n, generator.uniform(2, 4), n_hidden=n_hidden, seed=seed)
    seen, fresh = (network.simulate(n_steps, seed=seed + k)[:, :-n_hidden] for k, n_steps in ((0, 20 * n), (100, 1000)))
    with warnings.catch_warnings(action="ignore"):
        default, seconds = timed(kp.fit, seen, n_hidden, seed=seed)
        best = kp.fit(seen, n_hidden, initial=network, seed=seed)
    loss, error = best.score(fresh).gain_over(default.score(fresh))
    return loss / seen.shape[1], error / seen.shape[1], seconds


def short_records() -> None:
    losses, errors, seconds = np.transpose(joblib.Parallel(-1)(map(joblib.delayed(short_record), range(24))))
    n_trapped = np.count_nonzero(losses > np.maximum(3 * errors, 0.01))
    row = [f"{n_trapped} of {len(losses)}", f"{np.median(losses):.4f}", f"{losses.max():.4f}", duration(seconds.mean())]
    publish("short records", ["Trapped", "Median loss", "Worst loss", "Mean time on one core"], [row])


if __name__ == "__main__":
    run(record, selection, short_records)
