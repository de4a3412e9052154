"""The likelihood of held-out data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch

from kinising_ppl.core.checks import listing, one_of
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.splits import in_blocks
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import DataWarning, InputError, warn
from kinising_ppl.core.families import SPINS
from kinising_ppl.core.results import Result
from kinising_ppl.inference.engines import engine_named, exact_is_cheap
from kinising_ppl.inference.parallel.exact.prediction import log_predictions
from kinising_ppl.inference.parallel.particle import estimate
from kinising_ppl.inference.spiking import api as spiking
from kinising_ppl.inference.verbs import any_log_evidence
from kinising_ppl.learning.epochs import epochs_of
from kinising_ppl.learning.fitted import FittedModel
from kinising_ppl.learning.likelihoods.likelihood import refuse_options
from kinising_ppl.models.network import Network
from kinising_ppl.models.problem import bind
from kinising_ppl.models.spiking.network import SpikingNetwork

NATS_IN = {"nats": 1.0, "bits": math.log(2)}
FEWEST_TRIALS = 5  # a standard error from fewer would itself be uncertain by more than a third
BLOCKS = 20
_FARTHEST_EXTRAPOLATION = 1.5  # of a field, which multiplies the odds by 20


@dataclass(frozen=True, repr=False, eq=False)
class Score(Result):
    """log P(held-out data | each trial's first row), for each step. Higher is better.

    In continuous time, a step is a unit of time.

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
        by_spin: for each spin, the score of predicting it alone from all earlier rows; 0 if it is never seen. Hidden
            spins tie the spins of one row, so these need not sum to the mean. None with the particle filter.
        of_counts: whether the data was counts. Both of their emissions give the probability of the same counts, so
            those scores can be compared with each other, and not with one of spins.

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
    by_spin: torch.Tensor | None = None
    of_counts: bool = False

    _axes: ClassVar = {
        "by_spin": ("spin",),
        "per_trial": ("trial",),
        "n_steps": ("trial",),
        "part_totals": ("part",),
        "part_steps": ("part",),
    }

    def gain_over(self, other: Score) -> tuple[float, float]:
        """This score less another on the same data, and the standard error of that from paired differences."""
        if self.of_counts != other.of_counts:
            raise InputError("A score of counts and one of spins are of different data, and cannot be compared.")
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


def _warn_of_extrapolation(network: Network, training: Trials, data: Trials) -> None:
    """Warn of inputs that leave their training range by so much that a field moves far."""
    if network.input_weights is None or training.inputs is None or data.inputs is None:
        return
    excess = torch.maximum(data.inputs.amax(0) - training.inputs.amax(0), training.inputs.amin(0) - data.inputs.amin(0))
    is_far = (excess * network.input_weights.abs().amax(0) > _FARTHEST_EXTRAPOLATION).numpy()
    if is_far.any():
        names = listing(np.array(data.input_names or range(data.n_inputs))[is_far])
        warn(
            f"These inputs go far beyond their range in the training data, so the score rests on an extrapolation: "
            f"{names}. Hold out trials or blocks that are spread over the recording, or leave slow changes to drift=.",
            DataWarning,
        )


class _Totals(NamedTuple):
    """The log likelihood of each trial given its first row, and its steps or its duration."""

    nats: np.ndarray
    steps: np.ndarray
    converged: bool = True


def _method_for(network: Network, data: Trials | TimedData, method: str, options: Mapping[str, int]) -> str:
    if isinstance(data, TimedData):
        one_of("In continuous time, method", method, ("auto", "exact"))
        refuse_options(data.family, **options)
        return "laplace" if getattr(network, "activation", None) == "tanh" else "exact"
    if isinstance(network, SpikingNetwork):
        one_of("For counts or hidden cells, method", method, ("auto", "exact"))
        return "exact"
    if one_of("method", method, ("auto", "exact", "particle")) == "auto":
        return "exact" if exact_is_cheap(bind(network, data)) else "particle"
    if method == "exact":
        engine_named("exact").require(bind(network, data), "Pass method='auto'.")
    return method


@torch.no_grad()
def score_network(
    network: Network,
    data: Trials | TimedData,
    seed: int,
    unit: str = "nats",
    method: str = "auto",
    particle_options: Mapping[str, int] | None = None,
    *,
    by_spin: bool = False,
) -> Score:
    """The score of a plain network. It warns of nothing."""
    nats_in_a_unit = NATS_IN[one_of("unit", unit, NATS_IN)]
    options = particle_options or {}
    if not (data.n_steps if isinstance(data, Trials) else data.total_duration):
        raise InputError("There is nothing to score: every trial has a single row, and the first row is given.")
    epochs = epochs_of(data) if isinstance(data, Trials) and method == "auto" else None
    data = data if epochs is None else epochs.trials
    method = _method_for(network, data, method, options)

    def totals_of(part: Trials | TimedData) -> _Totals:
        if isinstance(part, TimedData):
            evidence = any_log_evidence(network, part, given_first_row=True)
            return _Totals(evidence.numpy().ravel(), np.diff(part.spans)[:, 0])
        if method == "exact":
            return _Totals(any_log_evidence(network, part, given_first_row=True).numpy().ravel(), part.lengths - 1)
        found = estimate(bind(network, part), seed, True, **options)
        return _Totals(found.log_evidence.numpy().ravel(), part.lengths - 1, found.converged)

    parts = totals_of(data)
    totals, steps, converged = parts
    if data.n_trials < FEWEST_TRIALS:
        parts = totals_of(data.take(in_blocks(data, BLOCKS)) if isinstance(data, Trials) else data.blocks(BLOCKS))
    of_spins = None
    if by_spin and method == "exact" and isinstance(data, Trials):
        nats = (
            spiking.log_predictions(network, data)
            if isinstance(network, SpikingNetwork)
            else log_predictions(bind(network, data))
        )
        of_spins = torch.from_numpy(nats / (nats_in_a_unit * steps.sum()))
    if epochs is not None:
        totals = epochs.per_trial(totals)
        steps = epochs.per_trial(steps).astype(np.int64)
    return Score(
        by_spin=of_spins,
        of_counts=network.emission != SPINS,
        mean=torch.tensor(totals.sum() / nats_in_a_unit / steps.sum(), dtype=torch.float64),
        standard_error=torch.tensor(error_of_ratio(parts.nats / nats_in_a_unit, parts.steps), dtype=torch.float64),
        per_trial=torch.from_numpy(totals / nats_in_a_unit / np.where(steps > 0, steps, 1)),
        n_steps=torch.from_numpy(steps),
        part_totals=torch.from_numpy(parts.nats / nats_in_a_unit),
        part_steps=torch.from_numpy(parts.steps),
        unit=unit,
        method=method,
        converged=converged,
        seed=seed if method == "particle" else None,
    )


def score_fit(
    fit: FittedModel,
    data: Trials | TimedData,
    unit: str,
    method: str = "auto",
    seed: int | None = None,
    particles: Mapping[str, int] | None = None,
) -> Score:
    """`Fit.score`, of what `new_data` gave."""
    seed = fit.seed if seed is None else seed
    score = score_network(*fit.predictor.on(data), seed, unit, method, particles, by_spin=True)
    if isinstance(data, Trials) and isinstance(fit.data, Recording):
        _warn_of_extrapolation(fit.network, fit.data.as_trials(), data)
    if not score.converged:
        warn(
            "This score comes from a particle filter in which too few particles counted, so it is likely too low "
            "by more than its standard error. Raise n_particles in fit.score."
        )
    return score
