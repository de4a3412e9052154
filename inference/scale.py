"""The whole answer for long and wide recordings, each in a fresh process. Writes tables of docs/fitting-measured.md."""

import os
import warnings
from pathlib import Path

import pandas as pd
from measure import apart, duration, publish, run, timed
from releases import w_maze_trains
from spike_trains import bursting_trains, bursting_units

import kinising_ppl as kp

_TIMES = ["`fit`", "`connections`", "In all"]


def _answer(source: object, bin_width: float, n_hidden: int = 0) -> tuple[kp.Fit, pd.DataFrame, list[str]]:
    warnings.simplefilter("ignore")
    kp.connections(kp.fit(bursting_units(4, 1), n_hidden, lags=64, seed=0))  # loads the compiled code
    recording, reading = timed(kp.read_recording, source, bin_width=bin_width)
    fit, fitting = timed(kp.fit, recording, n_hidden, lags=64, seed=0)
    table, calling = timed(kp.connections, fit)
    return fit, table, [duration(each) for each in (fitting, calling, reading + fitting + calling)]


def _simulated(n_units: int, minutes: int) -> list[object]:
    trains, synapses = bursting_trains(n_units, minutes, drive=0.8)
    fit, table, times = _answer(trains, 0.005)
    shares = []
    for calls in (table.query("connected"), fit.edges().query("significant")):
        calls = calls.query("kind == 'seen'")
        is_real = synapses[calls.target.astype(int), calls.source.astype(int)]
        shares.append(f"{is_real.sum() / synapses.sum():.1%}, {1 - is_real.mean():.1%}")
    return [f"{n_units:,}", minutes, *shares, *times]


def _real(name: str, bin_width: float, n_hidden: int) -> list[object]:
    waves = (Path(os.environ["KINISING_RECORDINGS"]) / "retinal_waves").glob("*.h5")
    fit, _, times = _answer(w_maze_trains() if name == "W-maze" else next(waves), bin_width, n_hidden)
    return [name, fit.data.n_units, duration(bin_width), n_hidden, *times]


def simulated() -> None:
    cases = [(100, 12), (100, 120), (1000, 60)]
    rows = ([*cells, f"{peak:.2f}"] for cells, peak in (apart(_simulated, *case) for case in cases))
    shares = ["`connections`: found, false", "`edges`: found, false"]
    publish("scale", ["Units", "Minutes", *shares, *_TIMES, "Peak GB"], rows)


def real() -> None:
    cases = [("W-maze", 0.005, 0), ("W-maze", 0.005, 2), ("Retinal waves", 0.02, 0)]
    rows = ([*cells, f"{peak:.2f}"] for cells, peak in (apart(_real, *case) for case in cases))
    publish("whole answer", ["Recording", "Units", "Bin", "Hidden", *_TIMES, "Peak GB"], rows)


if __name__ == "__main__":
    run(simulated, *([real] if "KINISING_RECORDINGS" in os.environ else []))
