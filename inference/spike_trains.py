"""How well and how fast spike trains are fitted. Writes the tables of docs/fitting-measured.md."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measure import publish, run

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


def bursting_trains(n_units: int, minutes: float, drive: float = 0.0) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """Spike times that are not from our model, and the synapses `(target, source)`.

    Rates are log-normal around 1.5 Hz, from 0.02 to 100 Hz. Spikes come in bursts, whose mean length differs between
    units. Each unit passes on a twentieth of the spikes of three others, 2 to 8 ms later. Shared down states, of 0.3 s
    on average, take up half of the time. In them each unit loses a share of its bursts, which is up to `drive`.
    """
    generator, of_the_drive = np.random.default_rng(0), np.random.default_rng(1)
    seconds = 60 * minutes
    switches = np.sort(of_the_drive.uniform(0, seconds, round(seconds / 0.3)))
    own = []
    for rate in np.exp(generator.normal(np.log(1.5), 1.5, n_units)).clip(0.02, 100):
        mean_length, loss = generator.uniform(1, 2.5), drive * of_the_drive.uniform(0.3, 1)
        n_bursts = 1 + generator.poisson(rate * seconds / mean_length / (1 - loss / 2))
        lengths = generator.geometric(1 / mean_length, n_bursts)
        place_in_burst = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        intervals = np.repeat(generator.uniform(0.004, 0.012, n_bursts), lengths)
        onsets = generator.uniform(0, seconds, n_bursts)
        is_kept = of_the_drive.random(n_bursts) >= loss * (np.searchsorted(switches, onsets) % 2)
        own.append((np.repeat(onsets, lengths) + place_in_burst * intervals)[np.repeat(is_kept, lengths)])
    trains, synapses = {}, np.zeros((n_units, n_units), dtype=bool)
    for unit, times in enumerate(own):
        sources = (unit + generator.integers(1, n_units, 3)) % n_units
        synapses[unit, sources] = True
        arriving = np.concatenate([own[source] for source in sources])
        passed = arriving[generator.random(len(arriving)) < 0.05]
        trains[unit] = np.sort(np.append(times, passed + generator.uniform(0.002, 0.008, len(passed))))
    return trains, synapses


def bursting_units(n_units: int, minutes: float) -> kp.Recording:
    """`bursting_trains` without a drive, in bins of 5 ms."""
    return kp.read_recording(bursting_trains(n_units, minutes)[0], bin_width=0.005)


if __name__ == "__main__":
    run(gains)
