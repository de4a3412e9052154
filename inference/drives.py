"""Edges under drives that nobody recorded. Writes a table of docs/edges-measured.md."""

import warnings
from collections.abc import Callable, Iterator

import joblib
import numba
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from measure import DOCS, publish, run
from scipy.signal import lfilter

import kinising_ppl as kp

WEIGHT = 0.6  # of a coupling, on the log odds; the model's coupling is a quarter of that
Drive = Callable[[np.random.Generator, int, int], np.ndarray]


def wandering(generator: np.random.Generator, n_steps: int, memory: float, n_series: int = 1) -> np.ndarray:
    """Standard normal series with this memory in bins."""
    kept = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], generator.standard_normal((n_steps, n_series)), axis=0)


def _two_states(generator: np.random.Generator, n_steps: int, n: int) -> np.ndarray:
    return (-1.0) ** np.cumsum(generator.random((n_steps, 1)) < 0.04, axis=0) * generator.uniform(0.3, 1.1, n)


def _rhythm(generator: np.random.Generator, n_steps: int, n: int) -> np.ndarray:
    phases = np.cumsum(generator.normal(0.6, 0.15, (n_steps, 1)), axis=0)
    return generator.uniform(0.4, 1, n) * np.sin(phases + generator.uniform(0, 2 * np.pi, n))


def _fields_on_a_track(generator: np.random.Generator, n_steps: int, n: int, width: float = 0.15) -> np.ndarray:
    places = np.cumsum(0.002 * (1 + 0.5 * wandering(generator, n_steps, 80)), axis=0)
    distances = (places - generator.random(n) + 0.5) % 1 - 0.5
    return 2.5 * np.exp(-((distances / width) ** 2)) - 0.9


def _bursts(generator: np.random.Generator, n_steps: int, n: int) -> np.ndarray:
    onsets = generator.random((n_steps, 1)) < 0.004
    return lfilter([1], [1, -0.87], onsets, axis=0).clip(max=1) * generator.uniform(1.8, 3.2, n) - 0.3


def _unrecorded_cells(generator: np.random.Generator, n_steps: int, n: int) -> np.ndarray:
    traces = lfilter([1], [1, -0.55], generator.random((n_steps, 4)) < 0.08, axis=0)
    return traces @ (1.3 * (generator.random((4, n)) < 0.35)) - 0.3


def _wave(generator: np.random.Generator, n_steps: int, n: int) -> np.ndarray:
    course = wandering(generator, n_steps, 12)[:, 0]
    return 0.7 * np.column_stack([np.roll(course, delay) for delay in generator.integers(0, 4, n)])


def _local_waves(generator: np.random.Generator, n_steps: int, n: int) -> np.ndarray:
    """Each spreads from a random point of a unit square, and fades within a third of its side."""
    places, drive = generator.random((n, 2)), np.zeros((n_steps + 200, n))
    for onset in np.flatnonzero(generator.random(n_steps) < 0.01):
        distances = np.linalg.norm(places - generator.random(2), axis=1)
        from_the_front = np.arange(200)[:, None] - 20 - 100 * distances
        drive[onset : onset + 200] += 3 * np.exp(-((distances / 0.3) ** 2) - (from_the_front / 10) ** 2)
    return drive[:n_steps].clip(max=3.5) - 0.3


DRIVES: dict[str, Drive] = {
    "none": lambda generator, n_steps, n: np.zeros((n_steps, n)),
    "up and down states": _two_states,
    "a shared gain": lambda generator, n_steps, n: wandering(generator, n_steps, 12) * generator.uniform(0.3, 0.9, n),
    "a weak, slow gain": lambda generator, n_steps, n: wandering(generator, n_steps, 60) * np.full(n, 0.2),
    "three factors": lambda generator, n_steps, n: sum(
        wandering(generator, n_steps, memory) * generator.normal(0, 0.45, n) for memory in (2, 10, 50)
    ),
    "a rhythm": _rhythm,
    "place fields": _fields_on_a_track,
    "network bursts": _bursts,
    "four unrecorded cells": _unrecorded_cells,
    "a drive for each pair": lambda generator, n_steps, n: (
        0.8 * wandering(generator, n_steps, 8, n)[:, np.arange(n) // 2]
    ),
    "a wave with delays": _wave,
    "narrow place fields": lambda generator, n_steps, n: _fields_on_a_track(generator, n_steps, n, 0.04) + 0.6,
    "local waves": _local_waves,
}


@numba.njit
def _spikes(log_odds: np.ndarray, weights: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    spikes = np.zeros(log_odds.shape)
    for t in range(2, len(spikes)):
        from_others = weights @ (spikes[t - 1] + 0.25 * spikes[t - 2])
        spikes[t] = log_odds[t] + from_others - 1.4 * spikes[t - 1] - 0.4 * spikes[t - 2] > thresholds[t]
    return spikes > 0


def driven(
    kind: str, seed: int, n: int = 15, n_steps: int = 60_000, n_pairs: int = 12
) -> tuple[np.ndarray, np.ndarray]:
    """Refractory units at 3 to 10% of the bins, and their couplings `(target, source)`, a third of which inhibit."""
    generator = np.random.default_rng([seed, list(DRIVES).index(kind)])
    weights = np.zeros((n, n))
    pairs = generator.choice(np.flatnonzero(1 - np.eye(n)), n_pairs, replace=False)
    weights.flat[pairs] = WEIGHT * np.where(np.arange(n_pairs) % 3, 1, -1)
    log_odds = DRIVES[kind](generator, n_steps, n) + generator.uniform(-3.5, -2.2, n)
    return _spikes(log_odds, weights, generator.logistic(size=(n_steps, n))), weights / 4


def counts(kind: str, seed: int, lags: int | None = 16, **size: int) -> dict[str, float]:
    spikes, couplings = driven(kind, seed, **size)
    with warnings.catch_warnings(action="ignore"):
        fit = kp.fit(spikes, lags=lags, seed=seed)
        edges = fit.edges().query("kind == 'seen'")
    true = couplings[edges.target, edges.source]
    return {
        "rank": fit.unseen_drive.rank,
        "real": (true != 0).sum(),
        "found": (edges.significant & (true != 0)).sum(),
        "calls": edges.significant.sum(),
        "false": (edges.significant & (true == 0)).sum(),
        "covered": ((edges.lower < true) & (true < edges.upper) & (true != 0)).sum(),
        "undecided": (edges.undecided != "").mean(),
    }


def rows_of(seeds: range, kinds: list[str], **options: int | None) -> Iterator[list[object]]:
    for kind in kinds:
        runs = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(counts)(kind, seed, **options) for seed in seeds))
        total = runs.sum()
        yield [
            kind,
            f"{runs['rank'].min()} to {runs['rank'].max()}",
            f"{total.false:.0f} of {total.calls:.0f} ({total.false / max(total.calls, 1):.1%})",
            runs.false.max(),
            *(f"{total[name] / max(total.real, 1):.0%}" for name in ("found", "covered")),
            f"{runs.undecided.mean():.0%}",
        ]


def drives() -> None:
    """The seeds are not those on which the method was developed."""
    header = ["Drive", "Rank", "False calls", "Most in a run", "Found", "Covered", "Undecided"]
    publish("drives", header, rows_of(range(100, 112), list(DRIVES)))


def picture() -> None:
    spikes, true = driven("a shared gain", 100)
    edges = kp.fit(spikes, seed=0).edges().query("kind == 'seen'")
    figure = Figure((7, 3), layout="constrained")
    spread = np.random.default_rng(0).uniform(-0.02, 0.02, len(edges))
    columns = {"shrunk": "The fitted network", "coupling": "fit.edges(), with its calls in red"}
    for axis, (column, title) in zip(figure.subplots(1, 2, sharey=True), columns.items(), strict=True):
        colours = np.where(edges.significant & (column == "coupling"), "C3", "0.4")
        axis.axline((0, 0), slope=1, color="black", linewidth=0.6)
        axis.scatter(true[edges.target, edges.source] + spread, edges[column], 8, colours)
        axis.set(title=title, xlabel="true coupling, spread sideways")
    figure.axes[0].set_ylabel("estimate")
    figure.savefig(DOCS / "figures" / "drive.png", dpi=110)


if __name__ == "__main__":
    run(drives, picture)
