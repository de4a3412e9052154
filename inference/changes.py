"""Drift, conditions and couplings that vary, on data whose truth is known. Writes the tables of changes-measured.md.

The part `maze` needs the public recordings in the folder that KINISING_RECORDINGS names.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import joblib
import numpy as np
import pandas as pd
from measure import DOCS, duration, publish, repeated, run, show, timed
from releases import w_maze

import kinising_ppl as kp

BIN = 0.01  # seconds
N_UNITS = 12
N_BINS = 60_000
PLANTED = 0.2  # a coupling that a little more than doubles the target's rate in the next bin
SHAPES = ("none", "sine", "ramp", "steps", "random walk", "a unit fades", "each its own walk")


def log_gains(shape: str, generator: np.random.Generator, n_bins: int = N_BINS) -> np.ndarray:
    """`(bin, unit)`. The units follow a shared course, each by its own amount."""
    time = np.linspace(0, 1, n_bins)[:, None]
    walks = generator.standard_normal((n_bins, N_UNITS)).cumsum(0)
    walks = 0.5 * (walks - walks.mean(0)) / walks.std(0)
    courses = {
        "none": 0 * time,
        "sine": 0.7 * np.sin(2 * np.pi * (generator.uniform(3, 12) * time + generator.random())),
        "ramp": 1.7 * (time - 0.5),
        "steps": generator.normal(0, 0.5, 8)[np.searchsorted(np.sort(generator.random(7)), time)],
        "random walk": walks[:, :1],
        "a unit fades": 0.5 * np.sin(6 * np.pi * time) - 12 * (time - 0.5).clip(0) * (np.arange(N_UNITS) == 3),
        "each its own walk": walks,
    }
    return courses[shape] * generator.uniform(0.6, 1.4, N_UNITS)


def drifting(shape: str, seed: int, coupling: float = 0.0, n_bins: int = N_BINS) -> kp.Recording:
    """Poisson units of 3 to 15 Hz, of which the first may excite the second."""
    generator = np.random.default_rng(seed)
    rates = BIN * generator.uniform(3, 15, N_UNITS) * np.exp(log_gains(shape, generator, n_bins))
    chances = generator.random(rates.shape)
    rates[1:, 1] *= np.exp(4 * coupling * (chances[:-1, 0] < -np.expm1(-rates[:-1, 0])))
    return kp.Recording(chances < -np.expm1(-rates), bin_width=BIN)


def _quietly(function: Callable[[int], dict[str, float]], seed: int) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(seed)


def runs(function: Callable[[int], dict[str, float]], n_runs: int) -> pd.DataFrame:
    return pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(_quietly)(function, seed) for seed in range(n_runs)))


def share(outcomes: pd.Series) -> str:
    return f"{outcomes.mean():.0%} ± {outcomes.astype(float).sem():.0%}"


def under_drift(shape: str, seed: int) -> dict[str, float]:
    """The share of false edges among those called is what `fdr` bounds."""
    fit = kp.fit(drifting(shape, seed, PLANTED), lags=8, seed=seed)
    edges = fit.edges().query("kind == 'seen'")
    is_planted = (edges.source == 0) & (edges.target == 1)
    return {
        "has drift": fit.drift_basis is not None,
        "false share": (edges.significant & ~is_planted).sum() / max(edges.significant.sum(), 1),
        "below 5%": (edges.p_value[~is_planted] < 0.05).mean(),
        "found": edges.significant[is_planted].item(),
    }


def drift() -> None:
    def rows() -> Iterator[list[object]]:
        for shape in SHAPES:
            found = runs(partial(under_drift, shape), 72 if shape == SHAPES[-1] else 24)
            without = kp.fit(drifting(shape, 0, PLANTED), lags=8, drift=False).edges().query("kind == 'seen'")
            rate = f"{found['below 5%'].mean():.1%}"
            counts = [f"{found[name].sum()} of {len(found)}" for name in ("has drift", "found")]
            yield [shape, counts[0], share(found["false share"]), rate, counts[1], without.significant.sum() - 1]

    header = ["Drift", "Found it", "False share of calls", "Null p < 0.05", "Found the edge", "False edges without it"]
    publish("drift", header, rows())


def two_conditions(family: str, n_hidden: int, length: float, change: float, seed: int) -> dict[str, object]:
    """The second condition has other rates, `length` times as much data, and `change` more from spin 0 onto spin 1."""
    generator = np.random.default_rng(seed)
    kind = {"spikes": kp.KineticIsing, "parallel": kp.KineticIsing, "Glauber": kp.Glauber, "soft": kp.SoftSpins}[family]
    n = (8 if kind is kp.KineticIsing else 4) + n_hidden
    couplings = generator.normal(0, 0.1 if family == "spikes" else 0.2, (n, n))
    couplings[: n - n_hidden, n - n_hidden :] = generator.choice([-0.5, 0.5], (n - n_hidden, n_hidden))
    couplings[range(n - n_hidden, n), range(n - n_hidden, n)] = 0.7
    size = {"spikes": 30_000, "parallel": 4000, "Glauber": 1500.0, "soft": 200.0}[family]  # 5 minutes of spikes
    data = {}
    for name, factor, added in (("first", 1, 0.0), ("second", length, change)):
        own = couplings.copy()
        own[1, 0] += added
        biases = (
            generator.uniform(-1.9, -1.1, n) + own.sum(1) if family == "spikes" else generator.uniform(-0.3, 0.3, n)
        )
        spins = kind(own, biases).simulate(type(size)(factor * size), seed=int(generator.integers(2**31)))
        data[name] = spins[:, : n - n_hidden] if kind is kp.KineticIsing else spins.only(range(n - n_hidden))
    return data


def contrast(family: str, n_hidden: int, length: float, change: float, seed: int) -> dict[str, float]:
    found = kp.compare_conditions(two_conditions(family, n_hidden, length, change, seed), n_hidden, seed=seed)
    edges = found.edges
    is_changed = (edges.source == 0) & (edges.target == 1)
    is_covered = (edges.lower <= change * is_changed) & (change * is_changed <= edges.upper)
    return {
        "any": found.p_value <= 0.05,
        "error": edges.standard_error[is_changed].item(),
        "found": edges.significant[is_changed].item(),
        "covered": is_covered[is_changed].item(),
        "others covered": is_covered[~is_changed].mean(),
    }


def conditions() -> None:
    """A change is five times the standard error that the same networks give without it."""

    def rows() -> Iterator[list[object]]:
        cases = [("spikes", 0, 7, 80), ("parallel", 0, 1, 100), ("parallel", 1, 1, 50)]
        for family, n_hidden, length, n_runs in [*cases, ("Glauber", 0, 3, 20), ("soft", 0, 3, 20)]:
            null = runs(partial(contrast, family, n_hidden, length, 0.0), n_runs)
            found = runs(partial(_changed, family, n_hidden, length, 5 * null.error.to_numpy()), n_runs)
            shares = [share(null["any"]), *(share(found[name]) for name in ("found", "covered", "others covered"))]
            yield [family, n_hidden, f"1 : {length}", n_runs, *shares]

    header = ["Data", "Hidden", "Lengths", "Runs", "A call without a change", "Found", "Covered", "Others covered"]
    publish("conditions", header, rows())


def _changed(family: str, n_hidden: int, length: float, changes: np.ndarray, seed: int) -> dict[str, float]:
    return contrast(family, n_hidden, length, changes[seed], seed)


def varying_trials(kind: str, seed: int, n: int = 12, n_steps: int = 75) -> tuple[np.ndarray, np.ndarray]:
    """200 trials, and their couplings `(step, target, source)`. The biases always follow the time."""
    generator = np.random.default_rng(seed)
    time = (np.arange(n_steps) + 0.5) / n_steps

    def waves(*shape: int) -> np.ndarray:
        angles = np.pi * np.arange(1, 4) * time.reshape(-1, *[1] * len(shape), 1)
        sizes = generator.normal(0, 0.1 * np.sqrt(2 / 3), (*shape, 3))
        return (sizes * np.cos(angles + generator.uniform(0, 2 * np.pi, (*shape, 3)))).sum(-1)

    is_the_pair = np.arange(n * n).reshape(n, n) == n
    changes = {
        "smooth": waves(n, n),
        "sudden": np.sign(time - 0.4)[:, None, None] * generator.normal(0, 0.1, (n, n)),
        "one pair": 0.15 * np.cos(2 * np.pi * time)[:, None, None] * is_the_pair,
        "constant": np.zeros((n_steps, n, n)),
    }
    couplings, biases = generator.normal(0, 0.2, (n, n)) + changes[kind], -0.4 + 2 * waves(n)
    spins = generator.choice([-1, 1], (200, n_steps + 1, n))
    for step in range(n_steps):
        means = np.tanh(biases[step] + spins[:, step] @ couplings[step].T)
        spins[:, step + 1] = np.where(generator.uniform(-1, 1, means.shape) < means, 1, -1)
    return spins, couplings


def varying_fit(kind: str, seed: int) -> dict[str, float]:
    spins, truth = varying_trials(kind, seed)
    found, seconds = timed(lambda: kp.fit(spins, vary_with="time", seed=seed).varying_couplings)
    varies = np.ptp(truth, axis=0) > 0
    is_inside = np.abs(found.mean.values - truth) < 1.96 * found.standard_error.values
    is_called = found.summary().significant.to_numpy().reshape(varies.shape).T
    plain = kp.fit(spins, inputs=kp.time_basis(76, 9), seed=seed).network.couplings.numpy()
    return {
        "error": np.sqrt(np.mean((found.mean.values - truth) ** 2)),
        "plain": np.sqrt(np.mean((plain - truth) ** 2)),
        "inside": is_inside[:, varies if varies.any() else ~varies].mean(),
        "found": is_called[varies].mean() if varies.any() else np.nan,
        "false": is_called[~varies].sum() / max(is_called.sum(), 1),
        "seconds": seconds,
    }


def varying() -> None:
    def rows() -> Iterator[list[object]]:
        for kind in ("smooth", "sudden", "one pair", "constant"):
            found = pd.DataFrame([varying_fit(kind, seed) for seed in range(10)])
            errors = [f"{found[name].mean():.4f}" for name in ("error", "plain")]
            shares = ["" if found[name].hasnans else share(found[name]) for name in ("inside", "found", "false")]
            yield [kind, *errors, *shares, duration(found.seconds.median())]

    header = ["Couplings", "RMS error", "Plain fit", "Band covers", "Pairs found", "False share of calls", "Time"]
    publish("varying", header, rows())


def maze() -> None:
    recording = w_maze()

    def rows() -> Iterator[list[object]]:
        for first, last in ((100, 1180), (2220, 3410)):
            for length in (2, 10, 30):
                starts = np.arange(first, last - length, length)[:, None] + [0, length]
                yield row(f"Blocks of {length} s in turn, from {first} s", {"odd": starts[::2], "even": starts[1::2]})
        yield row("Run against rest", {"run": [(100, 1180), (2220, 3410)], "rest": [(1200, 2200), (3430, 4370)]})

    def row(title: str, epochs: dict[str, object]) -> list[object]:
        found = kp.compare_conditions(recording, epochs=epochs, lags=64, seed=0)
        if "rest" in epochs:
            kp.plot.contrast(found)[0].figure.savefig(DOCS / "figures" / "run-and-rest.png", dpi=100)
        edges = found.edges.dropna()
        return [
            title,
            len(edges),
            f"{(edges.p_value < 0.05).mean():.1%}",
            edges.significant.sum(),
            f"{found.p_value:.2g}",
        ]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kp.DataWarning)
        publish("maze", ["Epochs", "Pairs tested", "p < 0.05", "Changed", "p of any change"], rows())


def cost() -> None:
    def rows() -> Iterator[list[object]]:
        cases = {
            "12 units for 10 minutes, without drift": (drifting("none", 0), 8),
            "The same, with a shared sine": (drifting("sine", 0), 8),
            "The same, each with its own walk": (drifting("each its own walk", 0), 8),
            "The rat's 25 units at 5 ms": (w_maze(), 64),
        }
        for title, (recording, lags) in cases.items():
            times = [repeated(kp.fit, recording, lags=lags, drift=each, seed=0).min() for each in (False, "auto")]
            yield [title, lags, *map(duration, times), f"{times[1] / times[0]:.2f}"]

    show(["Recording", "`lags`", "`drift=False`", "Default", "Ratio"], rows())


if __name__ == "__main__":
    run(drift, conditions, varying, maze, cost)
