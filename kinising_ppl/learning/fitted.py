"""A fitted model: all that an analysis or a score may ask of a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np
import torch

from kinising_ppl.core.data.any_family import AnyData, as_data
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import Inputs, Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.results import Result
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.learning.climbing.log_posterior import LogPosterior
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.likelihoods.parallel.likelihood import BinnedLikelihood
from kinising_ppl.learning.new_data import like_the_training_data
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.prediction import Predictor
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.terms.bases import DriftBasis, ModulationBasis
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing

Answer = TypeVar("Answer")
EXACT_OBJECTIVE = "penalised log evidence"


class Optimum(NamedTuple):
    """The function that a fit climbed, where it ended and, beyond the exact range, a likely path `(row, N)`."""

    log_posterior: LogPosterior
    point: np.ndarray
    path: np.ndarray | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FittedModel(Result):
    """`Fit` describes the fields. Those with a default are missing from some stored files."""

    network: Network
    posterior: Posterior | SoftPosterior
    history: torch.Tensor
    converged: bool
    stopped: bool
    e_step: str = "exact"
    objective: str = EXACT_OBJECTIVE
    restarts: torch.Tensor
    hidden: tuple[int, ...]
    penalty: Penalty
    mask: torch.Tensor | None
    data: Recording | TimedData
    notes: tuple[str, ...]
    tolerance: float | None = None
    max_iterations: int | None = None
    seed: int
    penalty_from_data: bool = False
    lag_basis: torch.Tensor | None = None
    kept_weights: dict[str, torch.Tensor] | None = None
    drift_basis: DriftBasis | None = None
    modulation_basis: ModulationBasis | None = None
    restart_couplings: torch.Tensor | None = None

    _axes: ClassVar = {
        "history": ("iteration",),
        "restarts": ("restart",),
        "restart_couplings": ("other_restart", "target", "hidden_spin"),
        "mask": ("target", "source"),
        "lag_basis": ("basis_lag", "function"),
    }

    @classmethod
    def of(cls, fit: object) -> Self:
        """The fit itself. Anything else is refused."""
        if not isinstance(fit, cls):
            raise InputError(f"Expected a Fit, but got {type(fit).__name__}. Pass the result of fit.")
        return fit

    @property
    def specification(self) -> Specification:
        """The model that was fitted."""
        basis = None if self.lag_basis is None else self.lag_basis.numpy()
        e_step = "exact" if self.e_step == "exact" else "auto"
        return Specification(
            basis,
            self.mask,
            e_step,
            like=self.network,
            drift=self.drift_basis,
            modulation=self.modulation_basis,
            emission=self.network.emission,
            hidden_lags=self.network.hidden_lags,
        )

    @cached_property
    def training(self) -> Trials | TimedData:
        """The data as the likelihood reads it."""
        return as_data(self.data, emission=self.network.emission)

    @cached_property
    def predictor(self) -> Predictor:
        """What gives the model's fields on any data."""
        return Predictor(self.network, self.specification, self.kept_weights or {}, self.training)

    def optimum(self) -> Optimum:
        """The fit as its optimiser saw it. It is built anew on each call, since it may hold much memory."""
        likelihood = likelihood_of(self.training, len(self.hidden), self.specification)
        log_posterior = LogPosterior(likelihood, FixedPrior.of(likelihood.design, self.penalty), self.seed)
        is_binned = isinstance(likelihood, BinnedLikelihood)
        path = cast(BinnedLikelihood, likelihood).likely_path(cast(Posterior, self.posterior)) if is_binned else None
        return Optimum(log_posterior, likelihood.point_of(self.network, self.kept_weights or {}), path)

    @cached_property
    def _answers(self) -> dict[object, object]:
        return {}

    def answer(self, question: Callable[..., Answer], **how: object) -> Answer:
        """`question(fit, **how)`, which is computed once. The options must not change the answer."""
        if question not in self._answers:
            self._answers[question] = question(self, **how)
        return cast(Answer, self._answers[question])

    def new_data(self, data: AnyData | None, inputs: Inputs | None = None) -> Trials | TimedData:
        """Data in the terms of the training data, which is the default."""
        found = as_data(self.training if data is None else data, inputs, self.network.family, self.network.emission)
        if isinstance(found, Trials) and isinstance(self.training, Trials):
            return like_the_training_data(found, self.training)
        return found

    def new_trials(self, data: AnyData | None, inputs: Inputs | None = None) -> Trials:
        """`new_data`, for what needs spins in bins."""
        found = self.new_data(data, inputs)
        if not isinstance(found, Trials):
            raise InputError(
                "This needs spins in bins. In continuous time, use kp.filter_spins to predict, and "
                "fit.network.simulate to simulate."
            )
        return found


class BinnedModel(FittedModel):
    """That of spins in bins."""

    network: KineticIsing
    posterior: Posterior
    data: Recording


class TimedModel(FittedModel):
    """That of `Flips` or `Traces`. Its `penalty` has a precision for each coupling."""

    network: ContinuousNetwork
    data: TimedData
