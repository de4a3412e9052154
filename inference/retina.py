"""Fits of the salamander retina recording, in the folder that KINISING_RECORDINGS names. Writes docs/retina.md."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measure import apart, duration, publish, run, timed

import kinising_ppl as kp


def read(n_cells: int) -> Any:
    path = Path(os.environ["KINISING_RECORDINGS"]) / "bint_fishmovie32_100.mat"
    return kp.read_recording(path, axes="trial,unit,time", bin_width=0.02).select(
        units=slice(n_cells), steps=slice(952)
    )


def best(train: Any, penalties: list[Any], **options: Any) -> Any:
    """The penalty under which three quarters of the training trials best predict the rest."""
    inner, check = (train.select(trials=(np.arange(train.n_trials) % 4 == 1) == side) for side in (False, True))
    return max(
        penalties, key=lambda penalty: kp.fit(inner, penalty=penalty, tolerance=1e-5, **options).score(check).mean
    )


def ladder(train: Any, test: Any, timed_biases: bool) -> Iterator[tuple[str, Any, Any]]:
    """Each model adds one kind of parameter to the last, and chooses the penalty on that kind."""
    none, own, penalty = np.zeros((40, 40)), np.eye(40), kp.Penalty(0.0, 0.0, 0.0, 0.0)
    if timed_biases:
        train, test = (part.with_inputs(kp.time_basis(part)) for part in (train, test))
        penalty = best(train, [kp.Penalty(0.0, 0.0, 0.0, value) for value in (0.1, 0.3, 1.0, 3.0)], mask=none)
    yield (
        "time-dependent biases" if timed_biases else "independent cells",
        penalty.input_weights,
        kp.fit(train, penalty=penalty, mask=none).score(test, unit="bits"),
    )
    penalty = best(
        train, [kp.Penalty(0.0, value, 0.0, penalty.input_weights) for value in (1.0, 10.0, 100.0)], mask=own
    )
    yield "+ self-couplings", penalty.self_couplings, kp.fit(train, penalty=penalty, mask=own).score(test, unit="bits")
    values = (10.0, 100.0, 1000.0, 10_000.0)
    penalty = best(train, [kp.Penalty(value, penalty.self_couplings, 0.0, penalty.input_weights) for value in values])
    coupled = kp.fit(train, penalty=penalty)
    yield "+ cross-couplings", penalty.couplings, coupled.score(test, unit="bits")
    yield (
        "+ two hidden spins",
        penalty.couplings,
        kp.fit(train, 2, penalty=penalty, initial=coupled, seed=0).score(test, unit="bits"),
    )


def scores() -> None:
    def rows() -> Iterator[list[str]]:
        data = read(40)
        real = [data.select(trials=slice(first, 120, 2)) for first in (0, 1)]
        shuffled = [kp.shuffle_trials(part, seed=seed) for seed, part in enumerate(real)]
        for timed_biases in (False, True):
            steps = list(zip(ladder(*real, timed_biases), ladder(*shuffled, timed_biases), strict=True))
            for before, now in itertools.pairwise([None, *steps]):
                name, penalty, score = now[0]
                gains = [
                    "{:+.4f} ± {:.4f}".format(*now[i][2].gain_over(before[i][2])) if before else "" for i in (0, 1)
                ]
                yield [
                    name,
                    f"{penalty:g}" if penalty else "",
                    f"{score.mean:.3f} ± {score.standard_error:.3f}",
                    *gains,
                ]

    publish("retina", ["Model", "Penalty", "Bits a step", "Gain", "Gain after shuffling"], rows())


def fit_everything() -> list[Any]:
    data = read(160)
    fit, seconds = timed(kp.fit, data, 4, seed=0)
    return [f"{len(data.values):,}", len(fit.history), "yes" if fit.converged else "no", duration(seconds)]


def whole() -> None:
    cells, peak = apart(fit_everything)
    publish("whole", ["Bins", "Iterations", "Converged", "Time", "Peak GB"], [[*cells, f"{peak:.2f}"]])


if __name__ == "__main__":
    run(scores, whole)
