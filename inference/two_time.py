"""The two-time theory beside sampling on large networks. Writes the tables of docs/methods-measured.md."""

import itertools
from collections.abc import Iterator

import numpy as np
from measure import duration, publish, run, show, timed

import kinising_ppl as kp

N_SPINS = 400
N_NETWORKS = 12
MIDDLE = slice(5, 16)


def middle_half(theory: kp.replica.TwoTimeTheory) -> tuple[float, float]:
    """Q over rows T/4 to 3T/4, and its error from the independent runs, but no less than for independent rows."""
    rows = slice(theory.n_steps // 4, 3 * theory.n_steps // 4 + 1)
    runs = theory.run_overlaps[:, rows].mean(1)
    least = theory.overlap_error[rows].mean() / (rows.stop - rows.start) ** 0.5
    return runs.mean().item(), max(runs.std() / len(runs) ** 0.5, least).item()


def settings() -> None:
    def rows() -> Iterator[list[str]]:
        cases = [
            ("", 0.4, 20, {}),
            ("η = 1", 0.5, 20, {"symmetry": 1.0}),
            ("η = −1", 0.5, 20, {"symmetry": -1.0}),
            ("J₀ = 0.5, h = −0.5", 0.5, 20, {"self_coupling": 0.5, "bias": -0.5}),
            ("δ = 0.25", 0.5, 48, {"update_probability": 0.25}),
        ]
        kp.replica.solve_two_time(0.5, 1.0, 2, symmetry=1.0, n_paths=1000, seed=0)  # loads the compiled code
        for label, fraction, n_steps, options in cases:
            theory, seconds = timed(kp.replica.solve_two_time, fraction, 1.0, n_steps, seed=0, **options)
            paper = kp.replica.solve(fraction, 1.0, n_steps).overlap[n_steps // 4 : 3 * n_steps // 4 + 1].mean()
            found = "{:.4f} ± {:.4f}".format(*middle_half(theory))
            yield [
                f"{fraction}",
                f"{n_steps}",
                label,
                found,
                f"{theory.overlap_error[n_steps // 2]:.4f}",
                f"{paper:.4f}",
                duration(seconds),
            ]

    show(["λ", "T", "Other", "Q", "Error on one row", "The paper's Q", "Time"], rows())


def large_networks() -> None:
    def rows() -> Iterator[list[str]]:
        for seed, (strength, fraction, symmetry) in enumerate(
            itertools.product((1.0, 2.0), (0.5, 0.8), (-1.0, -0.5, 0.5, 1.0))
        ):
            n_observed = round(fraction * N_SPINS)
            study = kp.simulate_ensemble(
                n_observed,
                N_SPINS - n_observed,
                strength,
                20,
                N_NETWORKS,
                symmetry=symmetry,
                method="gibbs",
                tolerance=0.025,
                seed=seed,
            )
            sampled = study.by_network()["overlap"][:, MIDDLE].mean(1)
            error = sampled.std(ddof=1) / N_NETWORKS**0.5
            theory, own_error = middle_half(
                kp.replica.solve_two_time(fraction, strength, symmetry=symmetry, n_paths=16_000, seed=seed)
            )
            z = (sampled.mean() - theory) / np.hypot(error, own_error)
            paper = kp.replica.solve(fraction, strength, 20).overlap[MIDDLE].mean()
            yield [
                f"{strength:g}",
                f"{fraction}",
                f"{symmetry:g}",
                f"{theory:.3f} ± {own_error:.3f}",
                f"{sampled.mean():.3f} ± {error:.3f}",
                f"{z:+.1f}",
                f"{paper:.3f}",
            ]

    publish("two-time networks", ["k", "λ", "η", "Theory", "Gibbs sampling", "z", "The paper's theory"], rows())


def errors() -> None:
    theories = [kp.replica.solve_two_time(0.5, 1.0, symmetry=1.0, n_paths=12_000, seed=seed) for seed in range(20)]
    rows = []
    for name, error in (("overlap", "overlap_error"), ("bayes_error", "error_of_bayes_error")):
        values, stated = (np.array([getattr(theory, field) for theory in theories]) for field in (name, error))
        rows.append([f"`{name}`", f"{np.sqrt(np.mean(stated**2)):.4f}", f"{np.sqrt(values.var(0, ddof=1).mean()):.4f}"])
    show(["Quantity", "Stated error", "Spread over seeds"], rows)


if __name__ == "__main__":
    run(settings, errors, large_networks)
