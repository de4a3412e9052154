"""`hold_out`: data to train on, and data to score."""

from __future__ import annotations

from typing import cast, overload

import numpy as np

from kinising_ppl.core.checks import real_number
from kinising_ppl.core.data.any_family import AnyData
from kinising_ppl.core.data.continuous import Data, TimedData, as_timed
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.splits import evenly_spread
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import family_of


def _in_time(data: TimedData, share: float) -> tuple[TimedData, TimedData]:
    whole = [(trial, start, stop) for trial, (start, stop) in enumerate(data.spans)]
    is_held_out = np.diff(np.floor(share * np.arange(data.n_trials + 1) + 1e-9)) > 0
    if is_held_out.any() and not is_held_out.all():
        train, test = ([piece for piece in whole if is_held_out[piece[0]] == side] for side in (False, True))
    else:
        cuts = [stop - share * (stop - start) for _, start, stop in whole]
        train = [(trial, start, cuts[trial]) for trial, start, _ in whole]
        test = [(trial, cuts[trial], stop) for trial, _, stop in whole]
    return data.take(train), data.take(test)


@overload
def hold_out(recording: Data, share: float = 0.2) -> tuple[Data, Data]: ...
@overload
def hold_out(recording: SpinData, share: float = 0.2) -> tuple[Recording, Recording]: ...
def hold_out(recording: AnyData, share: float = 0.2) -> tuple[Recording | TimedData, Recording | TimedData]:
    """The data to train on, and a share of it kept for scoring, as `kinising fit` divides them.

    Whole trials are held out at even intervals, so that a slow drift does not set the two sides apart. If the share is
    less than one trial, the end of each trial is held out.

    Examples:
        >>> train, test = kp.hold_out(kp.KineticIsing.random(3, seed=0).simulate(5, n_trials=10, seed=0))
        >>> train.n_trials, test.n_trials
        (8, 2)
    """
    if not 0 < real_number("The held-out share", share) < 1:
        raise InputError(f"The held-out share must be above 0 and below 1, but got {share:g}.")
    if family_of(recording):
        return _in_time(as_timed(recording), share)
    data = Recording(cast(SpinData, recording))
    return data._sides(evenly_spread(data.as_trials(), share))
