"""Glauber dynamics and soft spins at size. Writes the tables of docs/continuous-measured.md."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from measure import apart, duration, publish, run, show, timed

import kinising_ppl as kp
from kinising_ppl.core.statistics import mean_and_error

MIDDLE = slice(5, 16)


def plus_minus(values: np.ndarray, digits: int = 4) -> str:
    return "{:.{digits}f} ± {:.{digits}f}".format(*mean_and_error(values), digits=digits)


def glauber_theory() -> None:
    def rows() -> Iterator[list[str]]:
        for n_observed in (32, 8):
            found = kp.simulate_ensemble(n_observed, 8, n_samples=2500, model="glauber", seed=0).by_network()
            theory, seconds = timed(kp.replica.solve_glauber, n_observed / (n_observed + 8), 1.0, seed=0)
            middle = slice(theory.n_steps // 4, 3 * theory.n_steps // 4 + 1)
            yield [
                f"{n_observed + 8}",
                *(plus_minus(found[name][:, MIDDLE].mean(1), 3) for name in ("overlap", "error_expected")),
                f"{theory.overlap[middle].mean():.3f} ± {theory.overlap_error[middle].mean():.3f}",
                f"{theory.step_error[middle].mean():.3f}",
                f"{theory.bayes_error[middle].mean():.3f}",
                duration(seconds),
            ]

    publish(
        "glauber theory",
        ["N", "Exact Q", "Exact ε", "Theory's Q", "Of that error, the step", "Theory's ε", "Its time"],
        rows(),
    )


def infer_flips(n_spins: int, n_hidden: int, length: float) -> list[str]:
    network = kp.Glauber.random(n_spins, n_hidden=n_hidden, seed=0)
    kp.infer(network.replace(n_hidden=1), network.simulate(1.0, seed=0))  # loads the compiled code
    flips = network.simulate(length, seed=0).only(range(n_spins - n_hidden))
    method = "exact" if n_hidden <= 18 else "gibbs"
    posterior, seconds = timed(kp.infer, network, flips, times=np.linspace(0, length, 21), method=method, seed=0)
    assert posterior.converged
    return [f"`{method}`", f"{n_spins}", f"{n_hidden}", f"{flips.n_flips:,}", duration(seconds)]


def glauber_cost() -> None:
    cases = [(40, 4, 6500.0), (40, 4, 65_000.0), (40, 18, 12.0), (100, 40, 12.0)]
    rows = ([*cells, f"{peak:.2f}"] for cells, peak in (apart(infer_flips, *case) for case in cases))
    publish("glauber cost", ["Method", "N", "H", "Seen flips", "Time", "Peak GB"], rows)


def glauber_fits() -> None:
    def rows() -> Iterator[list[str]]:
        for seed in range(4):
            truth = kp.Glauber.random(12, 2.0, n_hidden=2, seed=seed)
            fit, seconds = timed(kp.fit, truth.simulate(20_000.0, seed=seed).only(range(10)), 2, seed=seed)
            edges = fit.edges()
            true = kp.align(truth, fit).network.couplings.numpy()[edges.target, edges.source]
            covers = ((edges.lower <= true) & (true <= edges.upper)).groupby(edges.kind == "hidden").mean()
            error = kp.align(fit, truth).relative_error
            yield [
                f"{seed}",
                f"{error:.4f}",
                f"{fit.network.rate:.3f}",
                duration(seconds),
                *(f"{share:.0%}" for share in covers),
            ]

    publish(
        "glauber fits",
        ["Network", "Relative squared error", "Rate", "Time", "Covered, seen", "Covered, hidden"],
        rows(),
    )


def soft_theory() -> None:
    def rows() -> Iterator[list[str]]:
        for fraction, strength, symmetry in ((0.5, 0.8, 0.0), (0.2, 0.9, 0.0), (0.5, 0.45, 1.0)):
            sizes = round(400 * fraction), round(400 * (1 - fraction))
            errors = []
            for step in (2.0, 1.0, 0.25):
                options = {"model": "soft", "symmetry": symmetry, "duration": 16.0, "step": step, "seed": 0}
                errors.append(
                    kp.simulate_ensemble(*sizes, strength, 2, 3, **options).by_network()["error_expected"][:, 1]
                )
            theory = kp.replica.solve_soft(fraction, strength, symmetry=symmetry).mean_squared_error
            yield [f"{fraction}", f"{strength}", f"{symmetry:g}", *map(plus_minus, errors), f"{theory:.7f}"]

    show(["λ", "k", "η", "Step 2", "Step 1", "Step 0.25", "Theory"], rows())


def infer_traces(n_steps: int) -> list[str]:
    network = kp.SoftSpins.random(40, n_hidden=8, seed=0)
    kp.infer(network, network.simulate(1.0, seed=0))  # loads the compiled code
    return [f"{n_steps:,}", duration(timed(kp.infer, network, network.simulate(n_steps / 10, 0.1, seed=0))[1])]


def soft_cost() -> None:
    rows = ([*cells, f"{peak:.2f}"] for cells, peak in (apart(infer_traces, n) for n in (10**5, 10**6)))
    publish("soft cost", ["Steps", "Time", "Peak GB"], rows)


def soft_fits() -> None:
    def rows() -> Iterator[list[str]]:
        for seed in (0, 1, 3):  # the first three whose networks are stable
            truth = kp.SoftSpins.random(12, 0.8, n_hidden=2, seed=seed)
            train, test = kp.hold_out(truth.simulate(60_000.0, 0.25, seed=seed).only(range(10)), 0.05)
            fit, seconds = timed(kp.fit, train, 2, seed=seed)
            others = replace(fit, network=truth), kp.fit(train, seed=seed)
            gains = ("{:+.4f} ± {:.4f}".format(*fit.score(test).gain_over(other.score(test))) for other in others)
            yield [
                f"{seed}",
                f"{fit.score(test).standard_error:.3f}",
                *gains,
                f"{kp.align(fit, truth).relative_error:.4f}",
                duration(seconds),
            ]

    publish(
        "soft fits",
        [
            "Network",
            "Error of the score",
            "Gain over the truth",
            "Gain over no hidden spins",
            "Error of the spectrum",
            "Time",
        ],
        rows(),
    )


if __name__ == "__main__":
    run(glauber_theory, glauber_cost, glauber_fits, soft_theory, soft_cost, soft_fits)
