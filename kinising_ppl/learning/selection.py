"""Choose the number of hidden spins and the penalty by cross-validation."""

import dataclasses
import itertools
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch

from kinising_ppl.core.checks import one_of, whole_number
from kinising_ppl.core.errors import ConvergenceWarning, DataWarning, InputError, warn
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.recording import Recording
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import child_seed, resolve_seed
from kinising_ppl.learning.fitting import fit_to_the_end
from kinising_ppl.learning.penalty import Penalty, as_penalty
from kinising_ppl.learning.scoring import error_of_ratio, in_blocks

_BLOCKS_IN_A_FOLD = 5


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Result):
    """The outcome of `cross_validate`.

    Attributes:
        n_hidden: the smallest number whose score is within one standard error of the best, from paired differences.
        penalty: the best for that number.
        candidates: the settings tried, each a dict.
        totals: the held-out log likelihood in nats, `(candidate, part)`. A part is a trial or a block.
        n_steps: in each part.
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
    candidates: tuple[dict[str, Any], ...]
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


def _table(candidates: tuple[dict[str, Any], ...], totals: np.ndarray, steps: np.ndarray) -> pd.DataFrame:
    table, scores = pd.DataFrame(list(candidates)), totals.sum(1) / steps.sum()
    errors = [error_of_ratio(row - totals[scores.argmax()], steps) for row in totals]
    table = table.assign(score=scores, shortfall=scores.max() - scores, standard_error=errors)
    near = table[table.shortfall <= table.standard_error]
    return table.assign(chosen=table.index == near[near.n_hidden == near.n_hidden.min()].score.idxmax())


def _as_list(name: str, values: Any) -> list[Any]:
    items = list(values) if isinstance(values, list | tuple | range | np.ndarray) else [values]
    if not items:
        raise InputError(f"{name} must hold at least one candidate, but is empty.")
    return items


def cross_validate(
    recording: Any,
    n_hidden: Any = range(4),
    *,
    penalty: Any = None,
    n_folds: int = 4,
    by: str | None = None,
    inputs: Any = None,
    progress: bool = False,
    seed: int | None = None,
    **options: Any,
) -> CrossValidation:
    """Score every pair of a number of hidden spins and a penalty on held-out data, at `n_folds` fits a pair.

    Args:
        recording: as in `fit`.
        n_hidden: one number or several.
        penalty: one or several, each a number or a `Penalty`.
        n_folds: the parts into which the data is divided.
        by: `"trials"` deals the trials out in turn, and is the default if there are at least twice `n_folds`.
            `"blocks"` holds out contiguous stretches of time.
        inputs: as in `fit`.
        progress: show a bar on a terminal or in a notebook.
        seed: fresh by default.
        **options: passed to `fit`.

    Examples:
        >>> spins = kp.KineticIsing.random(5, 2.0, seed=0).simulate(50, n_trials=12, seed=0)
        >>> kp.cross_validate(spins, n_hidden=[0, 1], seed=0).summary().shape[0]
        2
    """
    trials, n_folds, seed = (
        Recording(recording, inputs=inputs).as_trials(),
        whole_number("n_folds", n_folds, 2),
        resolve_seed(seed),
    )
    by = one_of("by", by or ("trials" if trials.n_trials >= 2 * n_folds else "blocks"), ("trials", "blocks"))
    parts = in_blocks(trials, _BLOCKS_IN_A_FOLD * n_folds) if by == "blocks" and trials.has_next.any() else trials
    if parts.n_trials < n_folds:
        raise InputError(
            f"{n_folds} folds need as many {by}, but there are {parts.n_trials}. Lower n_folds, or use by='blocks'."
        )
    index = np.arange(parts.n_trials)
    folds = index % n_folds if by == "trials" else index * n_folds // len(index)
    numbers = [whole_number("n_hidden", number) for number in _as_list("n_hidden", n_hidden)]
    pairs = list(itertools.product(numbers, map(as_penalty, _as_list("penalty", penalty))))
    totals, n_unconverged = np.empty((len(pairs), parts.n_trials)), 0
    notes: set[str] = set()
    for fold, candidate in progress_bar(list(itertools.product(range(n_folds), range(len(pairs)))), "Fits", progress):
        with warnings.catch_warnings():  # each is given once, below
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", DataWarning)
            number, prior = pairs[candidate]
            result = fit_to_the_end(
                parts.take(index[folds != fold]), number, penalty=prior, seed=child_seed(seed, "fold", fold), **options
            )
            score = result.score(parts.take(index[folds == fold]))
        totals[candidate, folds == fold] = score.per_trial * score.n_steps
        n_unconverged, notes = n_unconverged + (not (result.converged and score.converged)), notes | set(result.notes)
    for note in sorted(notes):
        warn(f"In some folds: {note}", DataWarning)
    if n_unconverged:
        warn(f"{n_unconverged} of {n_folds * len(pairs)} fits or scores did not converge. Raise max_iterations.")
    candidates = tuple({"n_hidden": number, **dataclasses.asdict(prior)} for number, prior in pairs)
    number, prior = pairs[_table(candidates, totals, parts.lengths - 1).chosen.idxmax()]
    return CrossValidation(
        number,
        prior,
        candidates,
        torch.from_numpy(totals),
        torch.from_numpy(parts.lengths - 1),
        by,
        n_folds,
        not n_unconverged,
        seed,
    )
