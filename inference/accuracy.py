"""The error and the cost of the approximate engines. Writes the tables of docs/methods-measured.md."""

import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from measure import apart, duration, peak_gigabytes, publish, repeated, run, show, timed

import kinising_ppl as kp

N_NETWORKS = 20
FAMILIES: dict[str, dict[str, Any]] = {
    "N = 40, H = 8, k = 1": {},
    "N = 12": {"n": 12},
    "N = 20": {"n": 20},
    "N = 100, H = 10": {"n": 100, "n_hidden": 10},
    "H = 2": {"n_hidden": 2},
    "H = 12": {"n_hidden": 12},
    "k = 0.5": {"strength": 0.5},
    "k = 1.5": {"strength": 1.5},
    "k = 2": {"strength": 2.0},
    "k = 4": {"strength": 4.0},
    "symmetry −1": {"symmetry": -1.0},
    "symmetry 0.5": {"symmetry": 0.5},
    "symmetry 1": {"symmetry": 1.0},
    "sparse: a tenth of the couplings": {"density": 0.1},
    "biases of −1.5": {"bias": -1.5},
    "self-couplings of +1": {"diagonal": 1.0},
}

warnings.simplefilter("ignore", kp.ConvergenceWarning)  # the tables count them


def draw(
    seed: int,
    n: int = 40,
    n_hidden: int = 8,
    strength: float = 1.0,
    symmetry: float = 0.0,
    density: float = 1.0,
    bias: float = 0.0,
    diagonal: float = 0.0,
    n_steps: int = 20,
) -> tuple[Any, Any]:
    couplings = kp.KineticIsing.random(n, strength, symmetry, seed=seed).couplings.numpy()
    if density < 1 or diagonal:
        couplings = couplings * (
            np.random.default_rng(seed).random((n, n)) < density
        ) / density**0.5 + diagonal * np.eye(n)
    network = kp.KineticIsing(couplings, bias, n_hidden=n_hidden)
    return network, network.simulate(n_steps, seed=seed)


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def distance(found: Any, reference: Any) -> float:
    return rms((found.magnetization - reference.magnetization)[found.unseen])


def families() -> None:
    def rows() -> Iterator[list[Any]]:
        for name, family in FAMILIES.items():
            records = []
            for seed in range(N_NETWORKS):
                case = draw(seed, **family)
                (exact, _), (cavity, quick), (gibbs, slow) = (
                    timed(kp.infer, *case, method=method, seed=seed) for method in ("exact", "cavity", "gibbs")
                )
                with mock.patch("kinising_ppl.inference.auto.exact_is_cheap", return_value=False):
                    auto = kp.infer(*case, seed=seed)
                stated, silent = rms(gibbs.monte_carlo_error[gibbs.unseen]), distance(auto, exact) * auto.converged
                records.append(
                    [
                        distance(cavity, exact),
                        distance(gibbs, exact),
                        stated,
                        quick,
                        slow,
                        auto.method == "cavity",
                        silent,
                        not auto.converged,
                    ]
                )
            cavity, gibbs, stated, quick, slow, chosen, silent, warned = np.transpose(records)
            yield [
                name,
                f"{rms(cavity):.3f}",
                duration(np.median(quick)),
                f"{rms(gibbs):.4f} ({rms(stated):.4f})",
                duration(np.median(slow)),
                int(chosen.sum()),
                int(warned.sum()),
                f"{silent.max():.3f}",
            ]

    header = [
        "Family",
        "`cavity`",
        "Time",
        "`gibbs` (stated)",
        "Time",
        "`auto`: took `cavity`",
        "warned",
        "worst without a warning",
    ]
    publish("families", header, rows())


def misfit() -> None:
    def rows() -> Iterator[list[Any]]:
        for n_hidden, strength in [(3, 2.0), (3, 5.0), (3, 15.0), (8, 3.0), (8, 5.0), (12, 2.0)]:
            records = []
            for seed in range(200, 260):
                network = kp.KineticIsing.random(20, strength, n_hidden=n_hidden, seed=seed)
                coins = np.random.default_rng(seed).choice([-1.0, 1.0], (11, 20))
                found = kp.estimate_log_evidence(network, coins, seed=seed)
                gap = abs(found.log_evidence - kp.log_evidence(network, coins))
                records.append([found.converged, bool(gap > 4 * found.standard_error + 0.05)])
            converged, off = np.transpose(records)
            yield [n_hidden, f"{strength:g}", converged.sum(), (off & converged).sum(), (off & ~converged).sum()]

    publish("misfit", ["H", "k", "Converged", "Off, and converged", "Off, and warned of"], rows())


def coverage() -> None:
    def rows() -> Iterator[list[Any]]:
        for strength in (1.0, 4.0, 6.0):
            gaps, errors = [], []
            for seed in range(60):
                case = draw(seed, strength=strength)
                found = kp.infer(*case, method="gibbs", seed=seed)
                gaps += (found.magnetization - kp.infer(*case).magnetization)[found.unseen].tolist()
                errors += found.monte_carlo_error[found.unseen].tolist()
            z = np.abs(gaps) / errors
            yield [f"{strength:g}", f"{rms(gaps):.4f}", f"{rms(errors):.4f}", f"{np.mean(z > 3):.2%}", f"{z.max():.1f}"]

    show(["k", "RMS gap", "RMS stated error", "Entries with z above 3", "Largest z"], rows())


def large(fraction: float, strength: float) -> list[str]:
    seen, theory = round(2000 * fraction), kp.replica.solve(fraction, strength, 20)
    study, seconds = timed(kp.simulate_ensemble, seen, 2000 - seen, strength, 20, 5, method="cavity", seed=0)
    found = study.by_network()
    pairs = [("overlap", theory.overlap), ("error_counted", theory.bayes_error), ("error_expected", theory.bayes_error)]
    cells = [f"{found[name][:, 5:16].mean():.4f} ({expected[5:16].mean():.4f})" for name, expected in pairs]
    return [*cells, f"{found['free_energy'].mean():.3f} ({theory.free_energy:.3f})", duration(seconds / 5)]


def limit() -> None:
    points = [(0.4, 1.0), (0.8, 0.6), (0.5, 2.0)]
    rows = [[*point, *cells, f"{peak:.2f}"] for point in points for cells, peak in [apart(large, *point)]]
    publish(
        "limit", ["λ", "k", "Q", "Counted error", "Expected error", "Free energy", "Time a network", "Peak GB"], rows
    )


def special() -> None:
    def rows() -> Iterator[list[str]]:
        case = draw(0, 200, 150, 1.5, 1.0)
        long = kp.infer(*case, method="gibbs", tolerance=0.003, max_iterations=200_000, seed=1)
        auto, cavity = kp.infer(*case, seed=0), kp.infer(*case, method="cavity")
        yield [
            f"Symmetric, N = 200, H = 150, k = 1.5: RMS distance from {long.iterations:,} Gibbs sweeps "
            f"(own error {rms(long.monte_carlo_error[long.unseen]):.3f})",
            f"`auto` takes `{auto.method}`: {distance(auto, long):.3f}; `cavity`: {distance(cavity, long):.3f}",
        ]
        cases = [draw(seed, 100, 10) for seed in range(N_NETWORKS)]
        gaps = [abs(kp.infer(*case, method="cavity").log_evidence / kp.log_evidence(*case) - 1) for case in cases]
        yield ["Bethe evidence against exact, N = 100, H = 10, k = 1", f"worst of {N_NETWORKS}: {max(gaps):.3%}"]
        cases = [draw(seed, 30, 10, n_steps=1000) for seed in range(10)]
        runs = [timed(kp.estimate_log_evidence, *case, seed=seed) for seed, case in enumerate(cases)]
        gaps = [found.log_evidence - kp.log_evidence(*case) for (found, _), case in zip(runs, cases, strict=True)]
        yield [
            "Particle filter against exact, N = 30, H = 10, T = 1,000, 10 networks",
            f"RMS gap {rms(gaps):.2f} nats, stated {rms([found.standard_error for found, _ in runs]):.2f}; "
            f"{duration(np.median([seconds for _, seconds in runs]))} each",
        ]
        network, spins = draw(0, 2000, 1700, 10.0, n_steps=40)
        for branch, start in (("uninformed", None), ("informed", spins)):
            found = kp.infer(network, spins, method="cavity", initial=start, max_iterations=200)
            yield [
                f"Hard phase, λ = 0.15, k = 10, N = 2,000, T = 40: Q at mid-time, {branch} start",
                f"{found.magnetization[20, 300:].square().mean():.3f} (theory "
                f"{kp.replica.solve(0.15, 10.0, 40, branch=branch).overlap[20]:.3f}); "
                f"{'converged' if found.converged else 'not converged'} in {found.iterations} sweeps",
            ]

    publish("special", ["Case", "Result"], rows())


def cost(method: str, n: int, n_steps: int) -> tuple[float, float]:
    """The time of a fixed amount of work, and the memory that it adds to that of a tiny problem."""

    def work(case: Any) -> None:
        if method == "particle filter":
            kp.estimate_log_evidence(*case, n_particles=32, n_runs=4, seed=0)
        else:
            kp.infer(*case, method=method, tolerance=1e-30, max_iterations=48 if method == "gibbs" else 10, seed=0)

    work(draw(0, 4, 2))
    before = peak_gigabytes()
    return float(np.median(repeated(work, draw(0, n, n // 2, n_steps=n_steps), seconds=0.5))), peak_gigabytes() - before


def scaling() -> None:
    sizes = [(200, 200), (200, 2000), (2000, 200)]
    rows = (
        [
            method,
            *(
                f"{duration(time)}, {1000 * memory:.0f} MB"
                for (time, memory), _ in (apart(cost, method, *size) for size in sizes)
            ),
        ]
        for method in ("cavity", "gibbs", "particle filter")
    )
    show(["Method", *(f"N = {n:,}, T = {steps:,}" for n, steps in sizes)], rows)


if __name__ == "__main__":
    run(families, misfit, coverage, limit, special, scaling)
