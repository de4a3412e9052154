"""Simpler models that a fit must beat, and the control that a claim about couplings must pass."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.basis import time_basis
from kinising_ppl.core.data.continuous import TimedData, as_timed
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.splits import dealt_in_turn
from kinising_ppl.core.data.trials import Inputs, SpinData, Trials, as_trials
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.families import by_family
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.evaluation.folds import Candidate, held_out_score
from kinising_ppl.evaluation.scoring import Score, score_fit, score_network
from kinising_ppl.learning.fitted import BinnedModel, FittedModel
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.likelihoods.likelihood import refuse_options
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.stages import Settings, learn
from kinising_ppl.learning.terms.history import lag_basis
from kinising_ppl.learning.terms.term import Specification

_FEWEST_REPEATS = 4  # one in four of them chooses the penalty
_MOST_TIME_FUNCTIONS = 2000
_TIME_PENALTIES = (100.0, 10.0, 3.0, 1.0, 0.3, 0.1)  # tried in turn, until one predicts worse than the last
_TOLERANCE = 1e-7  # a baseline must be at its optimum, or the fit's gain over it would be flattered
_ROUGH_TOLERANCE = 1e-4
_OWN_LAGS = 64  # for a fit without history, to show whether some would help

INDEPENDENT = "independent units"
WITH_INPUTS = "independent units with the inputs"
WITH_DRIFT = "independent units with drift"
OWN_HISTORY = "each unit's own history"
NO_HIDDEN = "couplings, no hidden spin"


class _Baseline(NamedTuple):
    """A model without hidden spins, and its data."""

    train: Trials | TimedData
    test: Trials | TimedData
    specification: Specification
    penalty: Penalty | None = None


def _timed(trials: Trials, n_rows: int) -> Trials:
    basis = time_basis(n_rows, min(n_rows, _MOST_TIME_FUNCTIONS), degree=0)
    return trials.with_inputs(basis[: trials.lengths.max()])


def _time_penalty(train: Trials, n_rows: int, no_couplings: Specification, seed: int) -> float:
    """The penalty on time-dependent biases that best predicts every fourth training trial from the others."""
    inner, check = (_timed(train.take(pieces), n_rows) for pieces in dealt_in_turn(train, _FEWEST_REPEATS)[1])
    likelihood = likelihood_of(inner, None, replace(no_couplings, drift=None))
    best = _TIME_PENALTIES[0]
    highest = -np.inf
    network = None
    for penalty in _TIME_PENALTIES:
        settings = Settings(initial=network, tolerance=_ROUGH_TOLERANCE)
        network = likelihood.network(learn(likelihood, Penalty(input_weights=penalty), settings, seed).point)
        score = float(score_network(network, check, seed).mean)
        if score < highest:
            break
        best = penalty
        highest = score
    return best


def _baselines(result: FittedModel, held_out: Trials | TimedData, repeats: bool | None) -> dict[str, _Baseline]:
    seen = np.setdiff1d(np.arange(result.network.n_spins), result.hidden)
    basis = None if result.lag_basis is None else result.lag_basis.numpy()
    mask = None if result.mask is None else result.mask[seen][:, seen]
    specification = Specification(
        basis, mask, like=result.network, drift=result.drift_basis, emission=result.network.emission
    )
    self_couplings = replace(specification, basis=None, mask=np.eye(len(seen)))
    if isinstance(held_out, TimedData):
        refuse_options(held_out.family, repeats=repeats)
        sides = as_timed(result.data).only(seen), held_out.only(seen)
        undriven = _Baseline(sides[0].with_inputs(None), sides[1].with_inputs(None), self_couplings)
        driven = {WITH_INPUTS: _Baseline(*sides, self_couplings)} if held_out.n_inputs else {}
        return {INDEPENDENT: undriven, **driven, NO_HIDDEN: _Baseline(*sides, specification)}
    train = replace(result.new_trials(None), names=None).only(seen)
    test = replace(held_out, names=None).only(seen)
    no_couplings = Specification(mask=np.zeros((len(seen), len(seen))), emission=result.network.emission)
    chosen = None if result.penalty_from_data else result.penalty._among(seen)
    baselines = {INDEPENDENT: _Baseline(train.without_inputs(), test.without_inputs(), no_couplings, Penalty())}
    no_couplings = replace(no_couplings, drift=specification.drift)
    if specification.drift is not None:
        baselines[WITH_DRIFT] = baselines[INDEPENDENT]._replace(specification=no_couplings)
    if train.n_inputs:
        baselines[WITH_INPUTS] = _Baseline(train, test, no_couplings)
    own_basis = lag_basis(min(_OWN_LAGS, int(train.lengths.max()) - 1) or 1) if basis is None else basis
    baselines[OWN_HISTORY] = _Baseline(train, test, replace(self_couplings, basis=own_basis))
    baselines[NO_HIDDEN] = _Baseline(train, test, specification, chosen)
    lengths = np.append(train.lengths, test.lengths)
    if repeats is None:
        repeats = train.n_trials >= _FEWEST_REPEATS and np.ptp(lengths) == 0
    if repeats:
        if train.n_trials < 2:
            raise InputError("repeats=True needs at least two training trials, but the fit has one.")
        n_rows = lengths.max()
        penalty = Penalty(input_weights=_time_penalty(train.without_inputs(), n_rows, no_couplings, result.seed))
        timed = _Baseline(_timed(train, n_rows), _timed(test, n_rows), no_couplings, penalty)
        baselines["time-dependent biases"] = timed
        baselines["time-dependent biases with self-couplings"] = timed._replace(specification=self_couplings)
    return baselines


def score_baselines(
    result: FittedModel,
    held_out: AnyData,
    *,
    unit: str = "nats",
    inputs: Inputs | None = None,
    repeats: bool | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """The fit's held-out score beside those of simpler models of the same training data, at one convex fit each.

    The rows are `independent units`, also `with the inputs` if there are any; `each unit's own history`, with the
    inputs, over the fit's lags or else 64; `couplings, no hidden spin`, with the fit's settings; where trials repeat,
    `time-dependent biases` alone and `with self-couplings`; and `fit`. If the fit has drift, there are `independent
    units with drift`, and all later rows have it too. No baseline's couplings vary. In continuous time there are
    independent units, which keep their self-couplings, also with any inputs, and
    `couplings, no hidden spin`. The columns are the `score` for
    each step and its `standard_error`, and the fit's `gain` over the row with its paired `gain_error`.

    Args:
        result: the fit.
        held_out: as in `Fit.score`.
        unit: `"nats"` or `"bits"`.
        inputs: those of the held-out data.
        repeats: whether one stimulus drives every trial. By default, if there are four or more of equal length.
        progress: show a bar on a terminal or in a notebook.

    Examples:
        >>> spins = kp.KineticIsing.random(4, 2.0, seed=0).simulate(400, seed=0)
        >>> list(kp.score_baselines(kp.fit(spins[:200]), spins[200:]).index)
        ['independent units', "each unit's own history", 'couplings, no hidden spin', 'fit']
    """
    of_the_fit = score_fit(result, FittedModel.of(result).new_data(held_out, inputs), unit)
    scores = {}
    baselines = _baselines(result, as_data(held_out, inputs, emission=result.network.emission), repeats)
    for name, baseline in progress_bar(list(baselines.items()), "Baselines", progress):
        if name == NO_HIDDEN and not result.hidden and result.modulation_basis is None:
            scores[name] = of_the_fit
            continue
        settings = Settings(tolerance=_TOLERANCE if isinstance(result, BinnedModel) else None)
        candidate = Candidate(None, baseline.specification, baseline.penalty, settings)
        scores[name], converged, _ = held_out_score(candidate, baseline.train, baseline.test, result.seed, unit)
        if not (converged and scores[name].converged):
            warn(f"The baseline {name!r} did not converge, so the fit's gain over it may be too high.")
    scores["fit"] = of_the_fit
    rows = {
        name: (float(each.mean), float(each.standard_error), *of_the_fit.gain_over(each))
        for name, each in scores.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["score", "standard_error", "gain", "gain_error"])
    table.attrs = {"unit": unit, "n_parts": len(of_the_fit.part_steps)}
    if of_the_fit.by_spin is not None and INDEPENDENT in scores:
        table.attrs["gain_ahead"] = float(of_the_fit.by_spin.sum() - scores[INDEPENDENT].mean)
    return table.rename_axis("model")


def score_at_constant_rates(result: BinnedModel, held_out: SpinData, unit: str) -> Score:
    """The score of independent units, spin by spin, with the fit's columns."""
    trials = result.new_trials(None)
    n = trials.n_columns
    likelihood = likelihood_of(
        replace(trials.without_inputs(), names=None), None, Specification(emission=result.network.emission)
    )
    test = (
        as_trials(held_out, counts=trials.counts is not None)
        .without_inputs()
        .widened(n, np.flatnonzero(trials.ever_seen))
    )
    return score_network(likelihood.network(likelihood.guess()), test, result.seed, unit, by_spin=True)


@by_family
def shuffle_trials(recording: SpinData, *, seed: int | None = None) -> Recording:
    """Give each unit its own random order of trials, in one pass over the data.

    Each unit keeps its response to a repeated stimulus and its own history, and loses any other tie to the rest.
    A gain from cross-couplings or hidden spins that survives a shuffle and a refit is thus no interaction.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(10, n_trials=6, seed=0)
        >>> bool((kp.shuffle_trials(spins, seed=0).spins.sum(0) == spins.sum(0)).all())
        True
    """
    data = Recording(recording)
    seed = resolve_seed(seed)
    trials = data.as_trials(counts=True)
    if trials.n_trials < 2 or trials.shape is None:
        raise InputError(
            f"Shuffling needs several trials of equal length, but got {trials.describe()}. "
            "Cut them with select(steps=...)."
        )
    inputs = trials.given_inputs()
    if not trials.shares_inputs and isinstance(inputs, torch.Tensor) and not (inputs == inputs[:1]).all():
        raise InputError(
            "Shuffling needs the same inputs in every trial, but these differ. Shuffle each condition apart."
        )
    generator = stream(seed, "shuffle")
    orders = np.column_stack([generator.permutation(trials.n_trials) for _ in range(data.n_units)])[:, None]

    def shuffled(entries: np.ndarray) -> np.ndarray:
        return np.take_along_axis(entries.reshape(len(orders), -1, data.n_units), orders, 0).reshape(entries.shape)

    notes = (*data.notes, f"Each unit's trials were shuffled, with seed {seed}.")
    return Recording(trials.with_entries(shuffled), times=data.row_times, bin_width=data.bin_width, notes=notes)
