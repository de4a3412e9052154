"""How well and how fast spike trains are fitted. Writes the tables of docs/spike-trains.md."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measure import apart, duration, publish, run, timed

import kinising_ppl as kp


def splits() -> dict[str, tuple[kp.Recording, kp.Recording]]:
    folder = Path(os.environ["KINISING_RECORDINGS"])
    human = kp.read_recording(folder / "sub-4_ses-4_ecephys+image.nwb", bin_width=0.02)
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


def hour(n_units: int, minutes: int) -> kp.Recording:
    """Units at about 5 Hz that are refractory, with a tenth of the pairs weakly connected."""
    generator = np.random.default_rng(0)
    weights = generator.normal(0, 0.1, (n_units, n_units)) * (generator.random((n_units, n_units)) < 0.1)
    np.fill_diagonal(weights, -0.6)
    filters = weights[..., None] * np.exp(-np.arange(16) / 4)
    network = kp.KineticIsing.from_filters(filters, filters.sum((1, 2)) - 1.8).replace(start_rates=np.zeros(n_units))
    pieces = [kp.Recording(network.simulate(11_999, seed=seed)).values for seed in range(minutes)]
    return kp.Recording(np.concatenate(pieces), bin_width=0.005)


def fit_an_hour(n_units: int, minutes: int, n_hidden: int) -> list[Any]:
    kp.fit(hour(4, 1), n_hidden, lags=64, seed=0)  # loads the compiled code
    fit, seconds = timed(kp.fit, hour(n_units, minutes), n_hidden, lags=64, seed=0)
    return [n_units, minutes, n_hidden, "yes" if fit.converged else "no", duration(seconds)]


def speed() -> None:
    cases = [(100, 30, 0), (100, 60, 0), (100, 60, 2), (300, 60, 0)]
    rows = ([*cells, f"{peak:.2f}"] for cells, peak in (apart(fit_an_hour, *case) for case in cases))
    publish("hour", ["Units", "Minutes", "Hidden spins", "Converged", "Time", "Peak GB"], rows)


if __name__ == "__main__":
    run(gains, speed)
