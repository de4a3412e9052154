"""Counts: their calibration, their peers, and decoding. Writes the tables of docs/counts-measured.md."""

import itertools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from claims import share
from measure import duration, publish, run, timed
from peers import nemos_filters, nemos_glm_hmm, pynapple_positions
from releases import w_maze_trains

import kinising_ppl as kp
from kinising_ppl.learning.terms.history import lag_basis

N_UNITS = 8
N_BINS = 4000
N_RUNS = 30
RIDGE = 100.0
RUNS = [(100, 1180), (2220, 3410)]  # seconds in which the rat runs
TRIAL = 30  # seconds
RUNNING = 20  # pixels a second


def simulate(truth: str, is_overdispersed: bool, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Couplings, and counts at about half a spike a bin. Overdispersed spikes come in bursts, unlike ours."""
    generator = np.random.default_rng([seed, len(truth)])
    normal = generator.standard_normal((N_UNITS, N_UNITS))
    sparse = (0.15 * normal * (generator.random(normal.shape) < 0.15)).clip(max=0.1)
    couplings = {"nothing": 0 * normal, "sparse": sparse, "dense": 0.04 * normal - 0.02}[truth]
    counts = np.zeros((N_BINS, N_UNITS))
    for t in range(1, N_BINS):
        means = 0.5 * np.exp(couplings @ counts[t - 1])
        counts[t] = generator.poisson(1.5 * generator.poisson(means / 1.5) if is_overdispersed else means)
    return couplings, counts


def one_run(truth: str, is_overdispersed: bool, emission: str, seed: int) -> dict[str, float]:
    couplings, counts = simulate(truth, is_overdispersed, seed)
    with warnings.catch_warnings(action="ignore"):
        edges = kp.fit(counts, emission=emission, seed=seed).edges()
    true = couplings.T.ravel()
    covers = (edges.lower <= true) & (true <= edges.upper)
    return {
        "one": 1,
        "real": (true != 0).sum(),
        "zero": (true == 0).sum(),
        "covered real": covers[true != 0].sum(),
        "covered zero": covers[true == 0].sum(),
        "false": (edges.significant & (true == 0)).sum() / max(edges.significant.sum(), 1),
        "found": edges.significant[true != 0].sum(),
    }


def calibration() -> None:
    def rows() -> Iterator[list[str]]:
        for is_over, emission, truth in itertools.product(
            (False, True), ("poisson", "negative_binomial"), ("nothing", "sparse", "dense")
        ):
            seeds = range(N_RUNS * (3 if truth == "nothing" else 1))
            runs = pd.DataFrame(
                joblib.Parallel(-1)(joblib.delayed(one_run)(truth, is_over, emission, s) for s in seeds)
            )
            ratios = [("covered real", "real"), ("covered zero", "zero"), ("false", "one"), ("found", "real")]
            found = (share(runs[part], runs[whole]) for part, whole in ratios)
            figures = ("" if np.isnan(mean) else f"{100 * mean:.1f} ± {100 * error:.1f}" for mean, error in found)
            yield ["bursts" if is_over else "Poisson", emission, truth, *figures]

    header = ["Spikes", "Emission", "Truth", "Covered, non-zero", "Covered, zero", "False calls", "Found"]
    publish("count claims", header, rows())


def nemos() -> None:
    def rows() -> Iterator[list[str]]:
        for width, lags in [(0.1, 8)]:
            recording = kp.read_recording(w_maze_trains(), bin_width=width)
            options = {"emission": "poisson", "penalty": RIDGE, "lags": lags, "drift": False}
            ours = kp.fit(recording, **options).network.filters.numpy()
            seconds = timed(kp.fit, recording, **options)[1]
            basis = np.hstack([np.eye(lags, 1), lag_basis(lags)])
            theirs, other = timed(nemos_filters, recording.counts.numpy()[None] * 1.0, basis, RIDGE, "LBFGS", "Poisson")
            gap = np.abs(theirs - ours).max()
            yield [
                duration(width),
                lags,
                duration(seconds),
                duration(other),
                f"**{other / seconds:.3g}**",
                f"{gap:.0e}",
            ]

    publish("count nemos", ["Bin", "Lags", "`fit`", "NeMoS", "Ratio", "Largest gap in a filter"], rows())


def glm_hmm() -> None:
    def rows() -> Iterator[list[str]]:
        maze = kp.read_recording(w_maze_trains(), bin_width=0.1).counts.numpy()
        path = Path(os.environ["KINISING_RECORDINGS"]) / "bint_fishmovie32_100.mat"
        retina = kp.read_recording(path, axes="trial,unit,time").counts.numpy()[:100, :950, :40]
        recordings = {
            "W-maze": maze[: len(maze) // 300 * 300].reshape(-1, 300, maze.shape[1]),
            "Retina, 40 cells": retina.reshape(100, 190, 5, 40).sum(2),
        }
        for (name, counts), n_hidden in itertools.product(recordings.items(), (1, 2)):
            is_held_out = np.arange(len(counts)) % 5 == 2
            train, test = 1.0 * counts[~is_held_out], 1.0 * counts[is_held_out]
            cells = []
            for emission in ("poisson", "negative_binomial"):
                fit, seconds = timed(kp.fit, train, n_hidden, emission=emission, drift=False, seed=0)
                cells.append(f"{fit.score(test).mean:.3f} in {duration(seconds)}")
            score, seconds = timed(nemos_glm_hmm, train, test, 2**n_hidden, RIDGE)
            yield [name, 2**n_hidden, *cells, f"{score:.3f} in {duration(seconds)}"]

    publish("glm hmm", ["Recording", "States", "Poisson", "Negative binomial", "Poisson GLM-HMM"], rows())


def decoding() -> None:
    with np.load(Path(os.environ["KINISING_RECORDINGS"]) / "w_maze" / "position.npz") as file:
        times, xy = file["times"], 1.0 * file["xy"]
    trials = np.array([(start, start + TRIAL) for first, last in RUNS for start in range(first, last - TRIAL, TRIAL)])
    is_held_out = np.arange(len(trials)) % 5 == 2
    is_tracked = np.any([(times >= first - 1) & (times <= last + 1) for first, last in RUNS], axis=0)
    place = kp.Position((times[is_tracked], xy[is_tracked]), 12)

    def at(moments: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(moments, times, each) for each in xy.T])

    def runs_at(moments: np.ndarray) -> np.ndarray:
        return np.linalg.norm(at(moments + 0.5) - at(moments - 0.5), axis=1) > RUNNING

    def rows() -> Iterator[list[str]]:
        for width, emission in ((0.1, "negative_binomial"), (0.1, "poisson"), (0.02, None)):
            recording = kp.read_recording(w_maze_trains(), bin_width=width, trials=trials).with_covariates(place=place)
            train, test = recording.select(trials=~is_held_out), recording.select(trials=is_held_out)
            fit, to_fit = timed(kp.fit, train, emission=emission, seed=0)
            found, to_decode = timed(kp.decode, fit, test, "place")
            is_running = runs_at(test.row_times + width / 2)
            error, covered = np.median(found.error[is_running]), (found.level_needed[is_running] <= 0.9).mean()
            label = f"`decode`, {emission or 'spins'}"
            yield [label, duration(width), f"{error:.1f}", f"{float(covered):.0%}", duration(to_fit + to_decode)]
        for width in (0.25, 0.5, 1.0, 2.0):
            (moments, estimate), seconds = timed(
                pynapple_positions, w_maze_trains(), (times, xy), trials[~is_held_out], trials[is_held_out], width
            )
            errors = np.linalg.norm(estimate - at(moments), axis=1)[runs_at(moments)]
            yield ["pynapple", duration(width), f"{np.median(errors):.1f}", "", duration(seconds)]

    publish("decoding", ["Decoder", "Bin", "Median error, pixels", "90% regions cover", "Time"], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(calibration, nemos, glm_hmm, decoding)
