"""Choose the number of hidden spins and the penalty by cross-validation."""

from __future__ import annotations

import inspect
import itertools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.checks import Numbers, check_options, one_of, require_memory, whole_number
from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.splits import Pieces, dealt_in_turn, in_blocks, in_runs
from kinising_ppl.core.data.trials import Inputs, Trials
from kinising_ppl.core.errors import DataWarning, InputError, warn
from kinising_ppl.core.executors import as_they_finish
from kinising_ppl.core.families import PARALLEL, SPINS, family_of
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import child_seed, resolve_seed
from kinising_ppl.evaluation.folds import Candidate, held_out_score
from kinising_ppl.evaluation.scoring import Score, error_of_ratio
from kinising_ppl.learning.drift.search import DriftOption, time_scale_of
from kinising_ppl.learning.emission import data_and_emission
from kinising_ppl.learning.epochs import without_blank_rows
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.likelihoods.parallel.checks import size_of_network
from kinising_ppl.learning.penalty import Penalty, as_penalty
from kinising_ppl.learning.stages import Callback, Initial, Settings, default_n_hidden, learn, network_of
from kinising_ppl.learning.terms.history import Lags, lag_basis
from kinising_ppl.learning.terms.term import Specification

_BLOCKS_IN_A_FOLD = 5  # each is a part of the standard error
_DEFAULT_NUMBERS = range(4)
_BYTES_FOR_A_CANDIDATE = 2000  # besides its scores

Value = TypeVar("Value")


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Result):
    """The outcome of `cross_validate`.

    Attributes:
        n_hidden: the smallest number whose score is within one standard error of the best, from paired differences.
        penalty: the best for that number. If that was None, it is the one that all the data chooses.
        candidates: the settings tried, each a dict.
        totals: the held-out log likelihood in nats, `(candidate, part)`. A part is a trial or a block.
        n_steps: in each part, or in continuous time its duration.
        by: `"trials"` or `"blocks"`.
        n_folds: as given.
        converged: false if any fit or score was not. That also warns.
        seed: the one used.

    Examples:
        >>> spins = kp.KineticIsing.random(4, 2.0, seed=0).simulate(400, seed=0)
        >>> kp.cross_validate(spins, n_hidden=0, penalty=[1.0, 1000.0], seed=0).penalty.couplings
        1.0
    """

    n_hidden: int
    penalty: Penalty
    candidates: tuple[dict[str, float | str | None], ...]
    totals: torch.Tensor
    n_steps: torch.Tensor
    by: str
    n_folds: int
    converged: bool
    seed: int

    _axes: ClassVar = {"totals": ("candidate", "part"), "n_steps": ("part",)}

    def summary(self) -> pd.DataFrame:
        """Each candidate's `score` in nats a step, its `shortfall` from the best, and that one's `standard_error`."""
        return _table(self.candidates, self.totals.numpy(), self.n_steps.numpy())


def _table(
    candidates: tuple[dict[str, float | str | None], ...], totals: np.ndarray, steps: np.ndarray
) -> pd.DataFrame:
    table = pd.DataFrame(list(candidates))
    scores = totals.sum(1) / steps.sum()
    errors = [error_of_ratio(row - totals[scores.argmax()], steps) for row in totals]
    table = table.assign(score=scores, shortfall=scores.max() - scores, standard_error=errors)
    near = table[table.shortfall <= table.standard_error]
    return table.assign(chosen=table.index == near[near.n_hidden == near.n_hidden.min()].score.idxmax())


def _candidates(name: str, values: Value | Sequence[Value] | np.ndarray) -> Sequence[Value]:
    """One value or several as a sequence. A range stays one, since it may be too long to list."""
    items = values if isinstance(values, list | tuple | range | np.ndarray) else [values]
    if len(items) == 0:
        raise InputError(f"{name} must hold at least one candidate, but is empty.")
    return cast(Sequence[Value], items)


class _Fold(NamedTuple):
    """The parts that it trains on and those that it scores: as pieces, or in continuous time by their positions."""

    train: Pieces | np.ndarray
    test: Pieces | np.ndarray


def _folds(data: Trials | TimedData, n_folds: int, by: str) -> tuple[Trials | TimedData, list[_Fold]]:
    """The data as the parts that are scored, and the split of those for each fold."""
    parts = data
    if by == "blocks" and isinstance(data, TimedData):
        parts = data.blocks(_BLOCKS_IN_A_FOLD * n_folds)
    elif by == "blocks" and isinstance(data, Trials) and data.n_steps:
        parts = data.take(in_blocks(data, _BLOCKS_IN_A_FOLD * n_folds))
    if parts.n_trials < n_folds:
        other = " Or pass by='blocks'." if by == "trials" else ""
        raise InputError(f"{n_folds} folds need as many {by}, but there are {parts.n_trials}. Lower n_folds.{other}")
    if isinstance(parts, Trials):
        return parts, [_Fold(*split) for split in (dealt_in_turn if by == "trials" else in_runs)(parts, n_folds)]
    numbers = np.arange(parts.n_trials)
    folds = numbers % n_folds if by == "trials" else numbers * n_folds // parts.n_trials
    return parts, [_Fold(numbers[folds != fold], numbers[folds == fold]) for fold in range(n_folds)]


def _score_of_a_fold(
    candidate: Candidate, parts: Trials | TimedData, fold: _Fold, seed: int
) -> tuple[Score, bool, tuple[str, ...]]:
    if isinstance(parts, Trials):
        return held_out_score(candidate, parts.take(fold.train), parts.take(fold.test), seed)
    train, test = (parts.take([(k, *parts.spans[k]) for k in np.asarray(side)]) for side in fold)
    return held_out_score(candidate, train, test, seed)


def cross_validate(
    recording: AnyData,
    n_hidden: int | Sequence[int] | np.ndarray = _DEFAULT_NUMBERS,
    *,
    penalty: float | Penalty | Sequence[float | Penalty | None] | np.ndarray | None = None,
    n_folds: int = 4,
    by: str | None = None,
    inputs: Inputs | None = None,
    emission: str | None = None,
    e_step: str = "auto",
    lags: Lags | None = None,
    hidden_lags: int = 1,
    drift: DriftOption = None,
    mask: Numbers | None = None,
    leak: float | None = None,
    activation: str | None = None,
    reading_noise: bool | None = None,
    initial: Initial | None = None,
    n_restarts: int = 1,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    callback: Callback | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    seed: int | None = None,
    **options: object,
) -> CrossValidation:
    """Score every pair of a number of hidden spins and a penalty on held-out data, at `n_folds` fits a pair.

    Args:
        recording: as in `fit`.
        n_hidden: one number or several. By default, 0 to 3 more than the columns of NaN.
        penalty: one or several, each a number or a `Penalty`. None lets each fold's training data choose.
        n_folds: the parts into which the data is divided.
        by: `"trials"` deals the trials out in turn, and is the default if there are at least twice `n_folds`.
            `"blocks"` holds out contiguous stretches of time.
        inputs: as in `fit`, like all the arguments up to `callback`.
        executor: any `concurrent.futures.Executor`, as in `sweep`, for the fits. The result does not depend on it.
        progress: show a bar on a terminal or in a notebook.
        seed: fresh by default.
        **options: refused, with the name that was probably meant.

    Examples:
        >>> spins = kp.KineticIsing.random(5, 2.0, seed=0).simulate(50, n_trials=12, seed=0)
        >>> kp.cross_validate(spins, n_hidden=[0, 1], seed=0).summary().shape[0]
        2
    """
    check_options("cross_validate", options, inspect.signature(cross_validate).parameters)
    family = family_of(recording) or PARALLEL
    start = None if initial is None else network_of(initial, family)
    kept, emission = data_and_emission(recording, inputs, emission)
    specification = Specification(
        lag_basis(lags),
        mask,
        e_step,
        leak,
        activation,
        reading_noise,
        None if family == PARALLEL else start,
        emission=emission,
        hidden_lags=whole_number("hidden_lags", hidden_lags, 1),
    )
    settings = Settings(start, n_restarts, tolerance, max_iterations, callback, executor)
    trials = as_data(kept, emission=emission)
    trials = without_blank_rows(trials) if isinstance(trials, Trials) else trials
    n_folds = whole_number("n_folds", n_folds, 2)
    seed = resolve_seed(seed)
    by = one_of("by", by or ("trials" if trials.n_trials >= 2 * n_folds else "blocks"), ("trials", "blocks"))
    parts, splits = _folds(trials, n_folds, by)
    if n_hidden is _DEFAULT_NUMBERS:
        n_hidden = [default_n_hidden(trials) + number for number in _DEFAULT_NUMBERS]
    numbers: Sequence[int] = _candidates("n_hidden", n_hidden)
    penalties: Sequence[float | Penalty | None] = _candidates("penalty", penalty)
    n_candidates = len(numbers) * len(penalties)
    n_bytes = n_candidates * (_BYTES_FOR_A_CANDIDATE + 8.0 * parts.n_trials)
    require_memory(n_bytes, f"Comparing {n_candidates:.3g} candidates", "Try fewer.")
    priors = [None if each is None else as_penalty(each) for each in penalties]
    pairs = list(itertools.product([whole_number("n_hidden", n) for n in numbers], priors))
    for extreme in (min(numbers), max(numbers)):  # refuse now what would otherwise fail halfway
        _ = (
            size_of_network(trials, extreme)
            if isinstance(trials, Trials) and emission == SPINS and hidden_lags == 1
            else likelihood_of(trials, extreme, specification)
        )
    steps = parts.lengths - 1 if isinstance(parts, Trials) else np.diff(parts.spans)[:, 0]

    totals = np.empty((len(pairs), parts.n_trials))
    notes: set[str] = set()
    n_unconverged_fits = 0
    n_unconverged_scores = 0
    places = list(itertools.product(range(n_folds), range(len(pairs))))
    in_turn = replace(settings, executor=None)
    models = [Candidate(number, specification, prior, in_turn, time_scale_of(drift)) for number, prior in pairs]
    jobs = [
        partial(_score_of_a_fold, models[index], parts, splits[fold], child_seed(seed, "fold", fold))
        for fold, index in places
    ]
    for position, (score, converged, doubts) in progress_bar(
        as_they_finish(jobs, executor), "Fits", progress, len(jobs)
    ):
        fold, index = places[position]
        test = splits[fold].test
        totals[index, test.trials if isinstance(test, Pieces) else test] = score.per_trial * score.n_steps
        notes.update(doubts)
        n_unconverged_fits += not converged
        n_unconverged_scores += not score.converged
    _warn_of(notes, n_unconverged_fits, n_unconverged_scores, n_folds * len(pairs))
    candidates = tuple({"n_hidden": number, **_described(prior)} for number, prior in pairs)
    best = _table(candidates, totals, steps).chosen.idxmax()
    number, prior = pairs[best]
    if prior is None:
        prior = learn(models[best].on(trials, seed)[0], None, settings, seed).chosen
        assert prior is not None
    return CrossValidation(
        n_hidden=number,
        penalty=prior,
        candidates=candidates,
        totals=torch.from_numpy(totals),
        n_steps=torch.from_numpy(steps),
        by=by,
        n_folds=n_folds,
        converged=n_unconverged_fits + n_unconverged_scores == 0,
        seed=seed,
    )


def _described(penalty: Penalty | None) -> dict[str, float | str | None]:
    """A candidate's entries in the table. An array is shown by its mean, and what the data chose is left blank."""
    names = ("couplings", "self_couplings", "biases", "input_weights")
    if penalty is None:
        return {**dict.fromkeys(names, math.nan), "kind": "from the data"}
    values = {name: getattr(penalty, name) for name in names}
    means = {name: value.mean().item() for name, value in values.items() if isinstance(value, torch.Tensor)}
    return {**values, **means, "kind": penalty.kind}


def _warn_of(notes: set[str], n_unconverged_fits: int, n_unconverged_scores: int, n_fits: int) -> None:
    for note in sorted(notes):
        warn(f"In some folds: {note}", DataWarning)
    if n_unconverged_fits:
        warn(f"{n_unconverged_fits} of {n_fits} fits were stopped or did not converge. Raise max_iterations.")
    if n_unconverged_scores:
        warn(
            f"{n_unconverged_scores} of {n_fits} scores come from a particle filter in which too few particles "
            "counted. They are likely too low, which counts against many hidden spins. Compare those with "
            "fit.score(..., n_particles=4096)."
        )
