"""Simpler models that a fit must beat, and the control that a claim about couplings must pass."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kinising_ppl.core.basis import time_basis
from kinising_ppl.core.errors import DataWarning, InputError
from kinising_ppl.core.recording import Recording
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.core.trials import Trials, as_trials
from kinising_ppl.learning.fitting import fit_to_the_end
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.result import Fit, check_fit
from kinising_ppl.learning.scoring import Score

_FEWEST_REPEATS = 4
_MOST_TIME_FUNCTIONS = 2000
_TIME_PENALTIES = (100.0, 10.0, 3.0, 1.0, 0.3, 0.1)
_TOLERANCE = 1e-7


def _timed(trials: Trials, n_rows: int) -> Trials:
    basis = time_basis(n_rows, min(n_rows, _MOST_TIME_FUNCTIONS), degree=0)
    return trials.with_inputs(basis[: trials.lengths.max()])


def _time_penalty(train: Trials, n_rows: int, seed: int) -> float:
    """The penalty on time-dependent biases that best predicts every fourth training trial from the others."""
    index, mask = np.arange(train.n_trials), np.zeros((train.values.shape[1],) * 2)
    inner, check = (_timed(train.take(part), n_rows) for part in (index[index % 4 != 1], index[1::4]))
    best, highest, last = _TIME_PENALTIES[0], -np.inf, None
    for penalty in _TIME_PENALTIES:
        last = fit_to_the_end(
            inner, penalty=Penalty(input_weights=penalty), mask=mask, initial=last, tolerance=1e-4, seed=seed
        )
        if (score := float(last.score(check).mean)) < highest:
            break
        best, highest = penalty, score
    return best


def score_baselines(
    result: Fit, held_out: Any, *, unit: str = "nats", inputs: Any = None, repeats: bool | None = None
) -> pd.DataFrame:
    """The fit's held-out score beside those of simpler models of the same training data, at one convex fit each.

    The rows are `independent units`; `couplings, no hidden spin`, with the fit's penalty, mask and inputs; where
    trials repeat, `time-dependent biases` alone and `with self-couplings`; and `fit`. The columns are the `score` for
    each step and its `standard_error`, and the fit's `gain` over the row with its paired `gain_error`.

    Args:
        result: the fit.
        held_out: as in `Fit.score`.
        unit: `"nats"` or `"bits"`.
        inputs: those of the held-out data.
        repeats: whether one stimulus drives every trial. By default, if there are four or more of equal length.

    Examples:
        >>> spins = kp.KineticIsing.random(4, 2.0, seed=0).simulate(400, seed=0)
        >>> list(kp.score_baselines(kp.fit(spins[:200]), spins[200:]).index)
        ['independent units', 'couplings, no hidden spin', 'fit']
    """
    own = check_fit(result).score(held_out, unit=unit, inputs=inputs)
    seen = np.setdiff1d(np.arange(result.network.n_spins), result.hidden)
    train, test = (
        replace(trials, values=trials.values.take(seen, axis=1), names=None)
        for trials in (result.data.as_trials(), as_trials(held_out, inputs))
    )
    lengths, n = np.append(train.lengths, test.lengths), len(seen)
    if repeats and train.n_trials < 2:
        raise InputError("repeats=True needs at least two training trials, but the fit has one.")

    def baseline(pair: Any, mask: Any, penalty: Penalty) -> Score:
        return fit_to_the_end(pair[0], penalty=penalty, mask=mask, tolerance=_TOLERANCE, seed=result.seed).score(
            pair[1], unit=unit
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the fit gave them already
        bare = [replace(trials, inputs=None, input_starts=None) for trials in (train, test)]
        mask = None if result.mask is None else result.mask[seen][:, seen]
        scores = {
            "independent units": baseline(bare, np.zeros((n, n)), Penalty()),
            "couplings, no hidden spin": baseline((train, test), mask, result.penalty) if result.hidden else own,
        }
        if repeats or (repeats is None and train.n_trials >= _FEWEST_REPEATS and np.ptp(lengths) == 0):
            timed, penalty = (
                [_timed(trials, lengths.max()) for trials in bare],
                Penalty(input_weights=_time_penalty(bare[0], lengths.max(), result.seed)),
            )
            scores["time-dependent biases"] = baseline(timed, np.zeros((n, n)), penalty)
            scores["time-dependent biases with self-couplings"] = baseline(timed, np.eye(n), penalty)
    rows = {
        name: (float(s.mean), float(s.standard_error), *own.gain_over(s)) for name, s in {**scores, "fit": own}.items()
    }
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["score", "standard_error", "gain", "gain_error"]
    ).rename_axis("model")


def shuffle_trials(recording: Any, *, seed: int | None = None) -> Recording:
    """Give each unit its own random order of trials, in one pass over the data.

    Each unit keeps its response to a repeated stimulus and its own history, and loses any other tie to the rest.
    A gain from cross-couplings or hidden spins that survives a shuffle and a refit is thus no interaction.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(10, n_trials=6, seed=0)
        >>> bool((kp.shuffle_trials(spins, seed=0).spins.sum(0) == spins.sum(0)).all())
        True
    """
    data, seed = Recording(recording), resolve_seed(seed)
    trials = data.as_trials()
    if trials.n_trials < 2 or trials.shape is None:
        raise InputError(
            f"Shuffling needs several trials of equal length, but got {trials.describe()}. "
            "Cut them with select(steps=...)."
        )
    if not trials.shares_inputs and not (data.inputs == data.inputs[:1]).all():  # type: ignore[index, union-attr]
        raise InputError(
            "Shuffling needs the same inputs in every trial, but these differ. Shuffle each condition apart."
        )
    cube, generator = trials.values.reshape(trials.n_trials, -1, data.n_units), stream(seed, "shuffle")
    values = np.stack([cube[generator.permutation(len(cube)), :, unit].ravel() for unit in range(data.n_units)], axis=1)
    notes = (*data.notes, f"Each unit's trials were shuffled, with seed {seed}.")
    return Recording(replace(trials, values=values), times=data.row_times, bin_width=data.bin_width, notes=notes)
