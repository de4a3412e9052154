"""The search for unrecorded cells. Writes the tables and the figure of docs/unrecorded-measured.md."""

import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
from edges import benchmarks
from matplotlib.figure import Figure
from measure import DOCS, duration, publish, run, show, timed
from releases import w_maze
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import fftconvolve
from sklearn.metrics import matthews_corrcoef

import kinising_ppl as kp
from kinising_ppl.analysis.connections.cells.search import search
from kinising_ppl.analysis.connections.screen import Screen

SECONDS = 1200
JITTER = 0.0005
N_RUNS = 20
Links = dict[int, tuple[float, float]]  # for each target, the latency and the transmission


class World(NamedTuple):
    """The recorded trains, each unrecorded cell's spikes with its links, and the synapses among recorded units."""

    trains: dict[int, np.ndarray]
    cells: list[tuple[np.ndarray, Links]]
    synapses: dict[int, Links]


def world(generator: np.random.Generator, cells: list[Links], synapses: dict[int, Links], n_units: int = 10) -> World:
    """Not our model: every cell bursts, is refractory, and follows one slow rhythm. Synapses go to later units."""

    def own(rate: float) -> np.ndarray:
        times = generator.uniform(0, SECONDS, generator.poisson(2 * rate * SECONDS))
        return times[generator.random(len(times)) < 0.5 + 0.2 * np.sin(times)]

    def with_bursts(times: np.ndarray) -> np.ndarray:
        first = times[generator.random(len(times)) < generator.uniform(0, 0.3)]
        times = np.sort(np.append(times, first + generator.uniform(0.004, 0.012, len(first))))
        return times[np.diff(times, prepend=-1) > 0.002]

    def passed(times: np.ndarray, latency: float, transmission: float) -> np.ndarray:
        times = times[generator.random(len(times)) < transmission]
        return times + latency + generator.normal(0, JITTER, len(times))

    hidden = [(with_bursts(own(5)), links) for links in cells]
    trains: dict[int, np.ndarray] = {}
    for unit in range(n_units):
        sources = [*hidden, *((trains[source], links) for source, links in synapses.items() if source < unit)]
        arriving = [passed(times, *links[unit]) for times, links in sources if unit in links]
        trains[unit] = with_bursts(np.concatenate([own(generator.uniform(2, 8)), *arriving]))
    return World(trains, hidden, synapses)


def links_to(generator: np.random.Generator, targets: range, transmission: float) -> Links:
    return {unit: (generator.uniform(0.001, 0.009), transmission * generator.uniform(0.8, 1.2)) for unit in targets}


def calls_of(made: World) -> tuple[pd.DataFrame, list[kp.UnrecordedCell]]:
    with warnings.catch_warnings(action="ignore"):
        fit = kp.fit(kp.read_recording(made.trains, bin_width=0.02), seed=0)
        table = kp.connections(fit)
    cells = kp.unrecorded_cells(fit) if (table.kind == "unrecorded").any() else []
    return table.query("connected and kind == 'seen'").astype({"source": int, "target": int}), cells


def correlation_over_the_best(made: World, found: kp.UnrecordedCell) -> float:
    """With the true spikes, at 2 ms. The best is the posterior on a grid of 0.25 ms, given the true links."""
    step, (true, links) = 0.00025, made.cells[0]

    def on_the_grid(times: np.ndarray, weights: object = None) -> np.ndarray:
        return np.histogram(times, round(SECONDS / step), (0, SECONDS), weights=weights)[0].astype(float)

    odds = len(true) / SECONDS * step
    for unit, (latency, transmission) in links.items():
        density = gaussian_filter1d(on_the_grid(made.trains[unit] - latency), JITTER / step) / step
        odds = odds * (
            1 - transmission + transmission * density / ((len(made.trains[unit]) - transmission * len(true)) / SECONDS)
        )
    best = odds / (1 + 17 * uniform_filter1d(odds, 17))
    shift = np.median(
        [links[int(row.target)][0] - row.latency for row in found.targets.itertuples() if int(row.target) in links]
    )
    ours = on_the_grid(found.spikes.time - shift, found.spikes.probability)
    kernel = np.exp(-(np.linspace(-4, 4, 65) ** 2) / 2)
    correlations = np.corrcoef([fftconvolve(each, kernel) for each in (on_the_grid(true), ours, best)])[0]
    return correlations[1] / correlations[2]


def one_cell(n_targets: int, transmission: float, seed: int, *, n_units: int = 10) -> dict[str, float]:
    """Unit 0 also has a synapse onto unit 1."""
    generator = np.random.default_rng([seed, n_targets])
    links = links_to(generator, range(n_targets), transmission)
    made = world(generator, [links], {0: {1: (generator.uniform(0.0015, 0.005), 0.1)}}, n_units)
    calls, cells = calls_of(made)
    among = calls[(calls.source < n_targets) & (calls.target < n_targets)]
    is_real = (among.source == 0) & (among.target == 1) & (among.sign > 0)
    return {
        "found": len(cells) == 1,
        "clean": (~is_real).sum() <= 1,
        "kept": is_real.any(),
        "flagged": (among.undecided != "").any(),
        "spikes": correlation_over_the_best(made, cells[0]) if cells and n_units == 20 else np.nan,
    }


def many(function: object, *arguments: object, n_runs: int = N_RUNS, **options: object) -> pd.DataFrame:
    return pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(function)(*arguments, s, **options) for s in range(n_runs)))


def one() -> None:
    def rows() -> Iterator[list[object]]:
        for n_targets in (3, 4, 5, 6, 8):
            runs = many(one_cell, n_targets, 0.3, n_units=20)
            spikes = f"{runs.spikes.min():.0%}" if runs.found.any() else ""
            yield [n_targets, *runs[["found", "flagged", "clean", "kept"]].sum(), spikes]

    header = [
        "Targets",
        "Cell found",
        "Left undecided",
        "At most one false pair",
        "Synapse kept",
        "Its spikes, worst run",
    ]
    publish("one cell", header, rows())


def other_case(case: str, seed: int) -> dict[str, float]:
    generator = np.random.default_rng([seed, len(case), 1])
    n = int(generator.integers(4, 7))
    places = np.cumsum(generator.uniform(0.0015, 0.003, n))
    synapses = {
        "A chain": {j: {j + 1: (0.002, 0.4)} for j in range(n - 1)},
        "One recorded source": {0: links_to(generator, range(1, n + 1), 0.3)},
        "A clique": {j: links_to(generator, range(j + 1, n), 0.1) for j in range(n)},
        "A clique whose latencies add up": {
            j: {k: (places[k] - places[j], generator.uniform(0.08, 0.12)) for k in range(j + 1, n)} for j in range(n)
        },
    }.get(case, {})
    cells = [links_to(generator, targets, 0.3) for targets in (range(6), range(3, 9))] if case.startswith("Two") else []
    if case.endswith("the same delays"):
        cells[1] |= {unit: cells[0][unit] for unit in range(3, 6)}
    calls, found = calls_of(world(generator, cells, synapses))
    real = {(source, target) for source, links in synapses.items() for target in links}
    called = set(zip(calls.source, calls.target, strict=True))
    matches = [any(len(set(links) & set(cell.targets.target.astype(int))) >= 5 for cell in found) for links in cells]
    is_right = len(found) == len(cells) and all(matches)
    return {"right": is_right, "real": len(real), "kept": len(real & called), "false": len(called - real)}


def others() -> None:
    def rows() -> Iterator[list[object]]:
        nulls = ("Independent units", "A chain", "One recorded source", "A clique", "A clique whose latencies add up")
        for case in ("Two cells that share 3 of their 6 targets", "Two such cells, with the same delays", *nulls):
            runs = many(other_case, case, n_runs=2 * N_RUNS)
            kept = f"{runs.kept.sum()} of {runs.real.sum()}" if runs.real.any() else ""
            yield [case, runs.right.sum(), kept, f"{runs.false.mean():.1f}"]

    publish("other cells", ["Truth", "Right about the cells", "Synapses called", "False pairs in a run"], rows())


def recordings() -> None:
    def rows() -> Iterator[list[object]]:
        for name, (trains, truth) in benchmarks().items():
            out = pd.Series(truth).gt(0).groupby(level=0).sum().idxmax()
            targets = {target for (source, target), weight in truth.items() if source == out and weight}
            for label, kept in (
                (name, trains),
                (f"{name}, less one unit", {k: v for k, v in trains.items() if k != out}),
            ):
                table = kp.connections(kp.fit(kp.read_recording(kept, bin_width=0.005), lags=16, seed=0))
                calls = table.set_index(["source", "target"]).connected
                known = {pair: weight != 0 for pair, weight in truth.items() if pair in calls}
                among = [pair for pair, is_real in known.items() if not is_real and set(pair) <= targets]
                mcc = matthews_corrcoef(list(known.values()), calls[list(known)])
                n_cells = table.source[table.kind == "unrecorded"].nunique()
                yield [label, n_cells, f"{calls[among].sum()} of {len(among)}", f"{mcc:.2f}"]

    show(["Recording", "Cells found", "False calls among its targets", "MCC"], rows())
    screen, to_screen = timed(Screen, w_maze(), None)
    found, seconds = timed(search, screen)
    print(f"W-maze: {len(found.cells)} cells in {duration(seconds)}, after a screen of {duration(to_screen)}")


def reach() -> None:
    counts, transmissions = (3, 4, 5, 6, 8), (0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
    runs = [many(one_cell, *case, n_runs=6) for case in itertools.product(counts, transmissions)]
    figure = Figure((9, 3.2), layout="constrained")
    for ax, column, title in zip(
        figure.subplots(1, 2), ("found", "clean"), ("The cell is found", "At most one false pair"), strict=True
    ):
        shares = np.reshape([each[column].sum() for each in runs], (len(counts), -1))
        ax.imshow(shares, vmin=0, vmax=11, cmap="Blues", origin="lower", aspect="auto")
        for (row, place), value in np.ndenumerate(shares):
            ax.text(place, row, value, ha="center", va="center")
        ax.set_xticks(range(len(transmissions)), transmissions)
        ax.set_yticks(range(len(counts)), counts)
        ax.set(xlabel="transmission", ylabel="targets", title=f"{title}, of 6 runs")
    figure.savefig(DOCS / "figures" / "unrecorded-reach.png", dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(one, others, recordings, reach)
