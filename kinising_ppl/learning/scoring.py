"""The likelihood of held-out data."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from kinising_ppl.core.checks import one_of
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.results import Result
from kinising_ppl.core.trials import Trials
from kinising_ppl.inference.auto import exact_is_cheap
from kinising_ppl.inference.exact.api import log_evidence
from kinising_ppl.inference.particle import estimate_log_evidence
from kinising_ppl.models.network import KineticIsing
from kinising_ppl.models.problem import bind

NATS_IN = {"nats": 1.0, "bits": math.log(2)}
_FEWEST_TRIALS = 5
_BLOCKS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Score(Result):
    """log P(held-out data | each trial's first row), for each step. Higher is better.

    Attributes:
        mean: the total over all trials, divided by all their steps.
        standard_error: across trials, or across 20 blocks of time if there are fewer than five. It includes the
            particle filter's error.
        per_trial: each trial's total divided by its steps.
        n_steps: in each trial.
        part_totals: the log likelihood of each trial or block that the standard error counts.
        part_steps: the steps in each of those.
        unit: `"nats"` or `"bits"`.
        method: `"exact"` or `"particle"`.
        converged: false if the particle filter had too few particles.
        seed: of the particle filter.

    Examples:
        >>> spins = kp.KineticIsing.random(4, seed=0).simulate(50, n_trials=10, seed=0)
        >>> kp.fit(spins[:5]).score(spins[5:], unit="bits").per_trial.shape
        torch.Size([5])
    """

    mean: torch.Tensor
    standard_error: torch.Tensor
    per_trial: torch.Tensor
    n_steps: torch.Tensor
    part_totals: torch.Tensor
    part_steps: torch.Tensor
    unit: str
    method: str
    converged: bool
    seed: int | None

    _axes: ClassVar = {
        "per_trial": ("trial",),
        "n_steps": ("trial",),
        "part_totals": ("part",),
        "part_steps": ("part",),
    }

    def gain_over(self, other: "Score") -> tuple[float, float]:
        """This score less another on the same data, and the standard error of that from paired differences."""
        if self.unit != other.unit or not torch.equal(self.part_steps, other.part_steps):
            raise InputError("Scores can be paired only if they are of the same data and in the same unit.")
        return float(self.mean - other.mean), error_of_ratio(
            (self.part_totals - other.part_totals).numpy(), self.part_steps.numpy()
        )


def error_of_ratio(totals: np.ndarray, steps: np.ndarray) -> float:
    """The standard error of `totals.sum() / steps.sum()` over independent parts; infinite for a single part."""
    if len(totals) < 2:
        return math.inf
    return float(math.sqrt(len(totals)) * (totals - steps * totals.sum() / steps.sum()).std(ddof=1) / steps.sum())


def in_blocks(trials: Trials, n_blocks: int) -> Trials:
    """About `n_blocks` contiguous blocks, in order. Neighbours share a row, so every step is in exactly one."""
    steps = trials.lengths - 1
    counts = np.minimum(np.ceil(n_blocks * steps / steps.sum()), steps).astype(np.int64)
    edges = [np.linspace(0, total, count + 1).astype(np.int64) for total, count in zip(steps, counts, strict=True)]
    firsts, sizes = np.concatenate([edge[:-1] for edge in edges]), np.concatenate([np.diff(edge) for edge in edges])
    return trials.take(np.repeat(np.arange(trials.n_trials), counts), firsts, sizes + 1)


def score_network(
    network: KineticIsing, trials: Trials, unit: str, method: str, seed: int, options: dict[str, Any]
) -> Score:
    """See `Fit.score`."""
    scale, steps = NATS_IN[one_of("unit", unit, NATS_IN)], trials.lengths - 1
    if not steps.any():
        raise InputError("There is nothing to score: every trial has a single row, and the first row is given.")
    if one_of("method", method, ("auto", "exact", "particle")) == "auto":
        method = "exact" if exact_is_cheap(bind(network, trials)) else "particle"

    def totals_of(part: Trials) -> tuple[np.ndarray, bool]:
        if method == "exact":
            return log_evidence(network, part, given_first_row=True).detach().numpy().ravel() / scale, True
        estimate = estimate_log_evidence(network, part, given_first_row=True, seed=seed, **options)
        return estimate.log_evidence.numpy().ravel() / scale, estimate.converged

    totals, converged = totals_of(trials)
    parts = trials if trials.n_trials >= _FEWEST_TRIALS else in_blocks(trials, _BLOCKS)
    part_totals, part_steps = totals if parts is trials else totals_of(parts)[0], parts.lengths - 1
    values = (
        totals.sum() / steps.sum(),
        error_of_ratio(part_totals, part_steps),
        totals / np.maximum(steps, 1),
        steps,
        part_totals,
        part_steps,
    )
    mean, error, per_trial, n_steps, by_part, steps_by_part = (torch.from_numpy(np.asarray(value)) for value in values)
    return Score(
        mean,
        error,
        per_trial,
        n_steps,
        by_part,
        steps_by_part,
        unit,
        method,
        converged,
        seed if method == "particle" else None,
    )
