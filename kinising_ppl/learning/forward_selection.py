"""`lags="auto"` and `n_hidden="auto"`: grow the model for as long as it predicts held-out data better."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

from kinising_ppl.core.data.splits import dealt_in_turn, in_blocks
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.learning.epochs import without_blank_rows
from kinising_ppl.learning.fitter import Settings, default_n_hidden
from kinising_ppl.learning.folds import Candidate, held_out_score
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.scoring import Score
from kinising_ppl.learning.terms.history import Lags, lag_basis
from kinising_ppl.learning.terms.term import Specification

AUTO = "auto"
_LAGS = (1, 4, 16, 64, 256)
_MOST_FURTHER_HIDDEN = 8
_PARTS = 50
_ONE_HELD_OUT_IN = 5
_FAILURES_ALLOWED = 1  # an effect may start at a later lag, and a fit may find a poor optimum
_STANDARD_ERRORS = 2  # several candidates are tried, so one would often pass by chance

Size = TypeVar("Size")


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def _grown(candidates: Iterable[Size], score_of: Callable[[Size], Score]) -> Size:
    """The last candidate that clearly beat the best one before it."""
    best, *larger = candidates
    best_score = score_of(best)
    n_failures = 0
    for candidate in larger:
        score = score_of(candidate)
        gain, error = score.gain_over(best_score)
        if gain > _STANDARD_ERRORS * error:
            best = candidate
            best_score = score
            n_failures = 0
        elif (n_failures := n_failures + 1) > _FAILURES_ALLOWED:
            break
    return best


def choose_size(
    trials: Trials,
    n_hidden: int | str,
    lags: Lags | str | None,
    penalty: Penalty | None,
    asked: Specification,
    settings: Settings,
    seed: int,
    progress: bool,
) -> tuple[int, Lags | None]:
    """The lags first, and then the hidden spins. Every fifth trial, or block of time, is held out."""
    trials = without_blank_rows(trials)
    parts = trials if trials.n_trials >= _PARTS or not trials.n_steps else trials.take(in_blocks(trials, _PARTS))
    if parts.n_trials < 2 * _ONE_HELD_OUT_IN:
        raise InputError("There are too few steps to choose on held-out data. Pass numbers for lags and n_hidden.")
    train, test = (parts.take(pieces) for pieces in dealt_in_turn(parts, _ONE_HELD_OUT_IN)[-1])
    from_scratch = replace(settings, initial=None, callback=None)  # a start may have seen the held-out part

    def score_of(number: int, history: Lags | None) -> Score:
        candidate = Candidate(number, replace(asked, basis=lag_basis(history)), penalty, from_scratch)
        score = held_out_score(candidate, train, test, seed)[0]
        bar.update()
        return score

    n_blank = default_n_hidden(trials)
    number = n_blank if isinstance(n_hidden, str) else n_hidden
    with progress_bar(None, "Trial fits", progress) as bar:
        if isinstance(lags, str):
            short_enough = [each for each in _LAGS if each == 1 or 2 * each <= parts.lengths.max()]
            chosen_lags: Lags | None = _grown(short_enough, lambda each: score_of(number, each))
        else:
            chosen_lags = lags
        if is_auto(n_hidden):
            numbers = range(n_blank, n_blank + _MOST_FURTHER_HIDDEN + 1)
            number = _grown(numbers, lambda each: score_of(each, chosen_lags))
    return number, chosen_lags
