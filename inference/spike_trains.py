"""How well and how fast spike trains are fitted. Writes the tables of docs/fitting-measured.md."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measure import apart, duration, publish, run, timed

import kinising_ppl as kp


def human_recording(bin_width: float) -> kp.Recording:
    return kp.read_recording(
        Path(os.environ["KINISING_RECORDINGS"]) / "sub-4_ses-4_ecephys+image.nwb", bin_width=bin_width
    )


def splits() -> dict[str, tuple[kp.Recording, kp.Recording]]:
    folder = Path(os.environ["KINISING_RECORDINGS"])
    human = human_recording(0.02)
    blocks = human.values[: len(human.values) // 1000 * 1000].reshape(-1, 1000, human.n_units)
    retina = kp.read_recording(folder / "bint_fishmovie32_100.mat", axes="trial,unit,time")
    retina = retina.select(units=slice(40), steps=slice(-1))
    return {
        "Human, every fifth block of 1,000 bins held out": kp.hold_out(blocks),
        "Human, the last fifth held out": kp.hold_out(human),
        "Retina, 40 cells, no stimulus": (
            retina.select(trials=slice(0, 120, 2)),
            retina.select(trials=slice(1, 120, 2)),
        ),
    }


def gains() -> None:
    def rows() -> Iterator[list[str]]:
        for name, (train, test) in splits().items():
            independent = kp.fit(train, penalty=2.0, mask=np.zeros((train.n_units,) * 2)).score(test, unit="bits")
            models: list[dict[str, Any]] = [{"penalty": 2.0}, {}, {"lags": 64}]
            scores = (kp.fit(train, seed=0, **options).score(test, unit="bits") for options in models)
            yield [name, *("{:+.4f} ± {:.4f}".format(*score.gain_over(independent)) for score in scores)]

    publish("gains", ["Recording", "`penalty=2`", "Default", "`lags=64`"], rows())


def bursting_units(n_units: int, minutes: float) -> kp.Recording:
    """Spike times that are not from our model, in bins of 5 ms.

    Rates are log-normal around 1.5 Hz, from 0.02 to 100 Hz. Spikes come in bursts, whose mean length differs between
    units. Each unit passes on a twentieth of the spikes of three others, 2 to 8 ms later.
    """
    generator = np.random.default_rng(0)
    seconds = 60 * minutes
    own = []
    for rate in np.exp(generator.normal(np.log(1.5), 1.5, n_units)).clip(0.02, 100):
        mean_length = generator.uniform(1, 2.5)
        lengths = generator.geometric(1 / mean_length, 1 + generator.poisson(rate * seconds / mean_length))
        place_in_burst = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        intervals = np.repeat(generator.uniform(0.004, 0.012, len(lengths)), lengths)
        own.append(np.repeat(generator.uniform(0, seconds, len(lengths)), lengths) + place_in_burst * intervals)
    trains = {}
    for unit, times in enumerate(own):
        arriving = np.concatenate([own[source] for source in (unit + generator.integers(1, n_units, 3)) % n_units])
        passed = arriving[generator.random(len(arriving)) < 0.05]
        trains[unit] = np.sort(np.append(times, passed + generator.uniform(0.002, 0.008, len(passed))))
    return kp.read_recording(trains, bin_width=0.005)


def fit_an_hour(n_units: int, minutes: int, n_hidden: int) -> list[object]:
    warnings.simplefilter("ignore")
    kp.fit(bursting_units(4, 1), n_hidden, lags=64, seed=0).edges()  # loads the compiled code
    fit, seconds = timed(kp.fit, bursting_units(n_units, minutes), n_hidden, lags=64, seed=0)
    edges = "" if n_hidden else duration(timed(fit.edges)[1])
    return [n_units, minutes, n_hidden, "yes" if fit.converged else "no", duration(seconds), edges]


def speed() -> None:
    cases = [(100, 15, 0), (100, 30, 0), (100, 60, 0), (100, 60, 2), (300, 60, 0)]
    rows = ([*cells, f"{peak:.2f}"] for cells, peak in (apart(fit_an_hour, *case) for case in cases))
    publish("hour", ["Units", "Minutes", "Hidden spins", "Converged", "`fit`", "`edges`", "Peak GB"], rows)


if __name__ == "__main__":
    run(gains, speed)
