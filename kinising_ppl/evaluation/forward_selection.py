"""`lags="auto"` and `n_hidden="auto"`: grow the model for as long as it predicts held-out data better."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from kinising_ppl.core.data.splits import dealt_in_turn, in_blocks
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.executors import as_they_finish
from kinising_ppl.core.families import SPINS
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.evaluation.folds import Candidate, held_out_score
from kinising_ppl.evaluation.scoring import Score
from kinising_ppl.learning.epochs import without_blank_rows
from kinising_ppl.learning.stages import default_n_hidden
from kinising_ppl.learning.terms.history import Lags, lag_basis
from kinising_ppl.models.spiking.states import most_hidden

AUTO = "auto"
_LAGS = (1, 4, 16, 64, 256)
_MOST_FURTHER_HIDDEN = 8
_PARTS = 50
_ONE_HELD_OUT_IN = 5
_SHORT = 5000  # steps; a fifth of fewer shows too little, so each fifth is held out in turn
_FAILURES_ALLOWED = 1  # an effect may start at a later lag, and a fit may find a poor optimum
_STANDARD_ERRORS = 2  # several candidates are tried, so one would often pass by chance

Size = TypeVar("Size")


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def _grown(sizes: Sequence[Size], scores_of: Callable[[Sequence[Size]], list[list[Score]]]) -> Size:
    """The last size that clearly beat the best one before it, over all folds. Some are scored together."""
    scores: list[list[Score]] = []
    best = 0
    while untried := sizes[len(scores) : best + _FAILURES_ALLOWED + 2]:
        for by_fold in scores_of(untried):
            scores.append(by_fold)
            gains, errors = np.transpose([new.gain_over(old) for new, old in zip(by_fold, scores[best], strict=True)])
            if gains.sum() > _STANDARD_ERRORS * np.linalg.norm(errors):
                best = len(scores) - 1
    return sizes[best]


def choose_size(
    trials: Trials,
    n_hidden: int | str,
    lags: Lags | str | None,
    model: Candidate,
    seed: int,
    progress: bool,
) -> tuple[int, Lags | None]:
    """The lags first, and then the hidden spins. Every fifth trial, or block of time, is held out."""
    trials = without_blank_rows(trials)
    parts = trials if trials.n_trials >= _PARTS or not trials.n_steps else trials.take(in_blocks(trials, _PARTS))
    if parts.n_trials < 2 * _ONE_HELD_OUT_IN:
        raise InputError("There are too few steps to choose on held-out data. Pass numbers for lags and n_hidden.")
    dealt = dealt_in_turn(parts, _ONE_HELD_OUT_IN)[0 if trials.n_steps < _SHORT else -1 :]
    folds = [(parts.take(train), parts.take(test)) for train, test in dealt]
    # A start may have seen the held-out part.
    afresh = model._replace(settings=replace(model.settings, initial=None, callback=None, executor=None))

    def scores_of(sizes: Sequence[tuple[int, Lags | None]]) -> list[list[Score]]:
        models = (
            afresh._replace(n_hidden=n, specification=replace(model.specification, basis=lag_basis(each)))
            for n, each in sizes
        )
        jobs = [partial(held_out_score, candidate, *fold, seed) for candidate in models for fold in folds]
        found = dict(progress_bar(as_they_finish(jobs, model.settings.executor), "Trial fits", progress, len(jobs)))
        return [[found[first + k][0] for k in range(len(folds))] for first in range(0, len(jobs), len(folds))]

    n_blank = default_n_hidden(trials)
    number = n_blank if isinstance(n_hidden, str) else n_hidden
    if isinstance(lags, str):
        short_enough = [each for each in _LAGS if each == 1 or 2 * each <= parts.lengths.max()]
        lags = _grown([(number, each) for each in short_enough], scores_of)[1]
    if is_auto(n_hidden):
        most = n_blank + _MOST_FURTHER_HIDDEN
        if model.specification.emission != SPINS or model.specification.hidden_lags > 1:
            most = min(most, most_hidden(model.specification.hidden_lags))
        number = _grown([(each, lags) for each in range(n_blank, most + 1)], scores_of)[0]
    return number, lags
