"""The exact log evidence. By Fisher's identity, its gradient is the E-step's: no derivative passes through time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from kinising_ppl.core.checks import one_of, require_memory
from kinising_ppl.core.data.encoding import count_seen, is_seen, seen_part
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.data.splits import every_nth_block
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import stream
from kinising_ppl.inference.engines import exact_is_cheap
from kinising_ppl.inference.parallel import cavity
from kinising_ppl.inference.parallel.exact import api, engine
from kinising_ppl.inference.parallel.exact.chain import Chain, as_chain
from kinising_ppl.inference.parallel.gibbs import api as gibbs
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.epochs import Epochs, epochs_of
from kinising_ppl.learning.likelihoods.abilities import (
    Estimator,
    Innovations,
    LatentPaths,
    ShortCuts,
    Starts,
)
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.likelihoods.likelihood import Convergence, Likelihood, Purpose
from kinising_ppl.learning.likelihoods.parallel import few_hidden, regression, starts
from kinising_ppl.learning.likelihoods.parallel.bethe import BetheEvidence
from kinising_ppl.learning.likelihoods.parallel.checks import check_start, size_of_network, weaknesses_of
from kinising_ppl.learning.likelihoods.parallel.complete import CompleteData
from kinising_ppl.learning.likelihoods.parallel.sampled import FINAL_CHAINS, SampledJoint
from kinising_ppl.learning.likelihoods.parallel.steps import Steps, blank_network
from kinising_ppl.learning.optimisers.lbfgs import CORRECTIONS
from kinising_ppl.learning.terms.binned import Binned
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.problem import bind

TOLERANCE = 1e-6  # nats a step and iteration
_SAMPLED_TOLERANCE = 1e-4  # nats a step and spin, between two windows of sweeps
_MOST_SWEEPS = 5000
_FLAT = 1e-7
FLAT_IF_COSTLY = 5e-4  # where each row has a drive of its own
_FLAT_BEFORE_A_LAST_STEP = 5e-3  # which a regression takes without a pass over the data
_LONG = 1e7  # entries; hidden spins take hundreds of iterations to find their roles, and can do so on a part
_ONE_BLOCK_IN = 8
_ROWS_IN_A_BLOCK = 4000
# The whole curvature takes a gradient for each weight, and an imputation costs about two.
ALWAYS_WHOLE = 1000  # weights
_MOST_WHOLE = 3000
_OPERATIONS_FOR_THE_WHOLE = 2e10


def part_of_a_long_recording(trials: Trials) -> Trials | None:
    """Some blocks of it, if those show every unit."""
    if trials.values.size < _LONG:
        return None
    part = trials.take(every_nth_block(trials, _ONE_BLOCK_IN, _ROWS_IN_A_BLOCK))
    return part if part.n_steps and np.array_equal(part.ever_seen, trials.ever_seen) else None


class BinnedLikelihood(Likelihood, Innovations, LatentPaths, ShortCuts, Starts):
    """Beyond the exact range `"auto"` takes Gibbs: whether the cavity method can be trusted shows only after a fit."""

    is_thread_safe = True

    def __init__(self, steps: Steps, e_step: str = "exact", epochs: Epochs | None = None) -> None:
        self.steps = steps
        self.design = steps.design
        self.epochs = epochs
        self.is_complete = self.is_regression = self.is_separable = steps.trials.is_complete
        self.constant = float(steps.blank.first_row_log_probability().sum())
        self.e_step = "exact" if self.is_complete else e_step
        if self.e_step == "auto":
            self.e_step = "exact" if exact_is_cheap(steps.blank, in_a_fit=True) else "gibbs"
        self.convergence = self._convergence()
        self.regressions = regression.LogisticRegressions(self.design) if self.is_complete else None
        self._streams = few_hidden.streams(steps)

    def require_reach(self) -> None:
        """Refuse an E-step that is out of reach, before any work is done."""
        if self.e_step == "cavity":
            cavity.ENGINE.require(self.steps.blank)
        if self.e_step == "exact":
            api.ENGINE.require(self.steps.blank, "Pass e_step='auto'.")
            n_bytes = 8.0 * (2 * CORRECTIONS + 25) * self.design.free.size
            require_memory(n_bytes, f"An exact fit of {self.steps.n_spins} spins", "Use fewer units or inputs.")

    def require_ending(self) -> None:
        """Refuse now a fit whose posterior would be out of reach."""
        if self.e_step == "gibbs" and (reason := gibbs.refusal(self.steps.blank, FINAL_CHAINS)):
            raise InputError(f"The fit would end with the posterior of its hidden spins. {reason}")

    def isolating(self, spins: np.ndarray) -> BinnedLikelihood:
        return BinnedLikelihood(Steps(self.steps.blank, self.design.isolating(spins)), self.e_step, self.epochs)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        return weaknesses_of(self.steps.trials) + (() if self.epochs is None else (self.epochs.note,))

    @cached_property
    def _chain(self) -> Chain:
        return as_chain(self.steps.blank)._replace(drive_row=self.steps.drive_rows)

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        steps = self.steps
        parameters = steps.parameters(point)
        if self._streams and self.regressions is not None:
            values, gradients = self.regressions(parameters.matrix, np.arange(steps.n_spins))
            return float(values.sum()), gradients.ravel()
        if smoother := few_hidden.smoother_at(self.steps, point):
            value, gradient = smoother.log_steps.sum(), smoother.gradient()
        else:
            chain = self._chain._replace(couplings=parameters.couplings[None].copy(), drive=steps.drive(parameters))
            by_trial, by_coupling, by_drive = engine.evidence_and_gradient(chain, steps.trials.starts)
            value, gradient = by_trial.sum(), steps.gradient(by_coupling[0], by_drive)
        return value, gradient.matrix.ravel()

    def _magnetization(self, point: np.ndarray) -> np.ndarray:
        if self.is_complete:
            return self.steps.trials.values
        if smoother := few_hidden.smoother_at(self.steps, point):
            return smoother.magnetization(np.float32)
        return engine.marginals(self.steps.problem(point))[0]

    def information(self, point: np.ndarray, purpose: Purpose, seed: int) -> Information:
        return self.steps.rows.information(point, self._magnetization(point), purpose)

    def _convergence(self) -> Convergence:
        trials = self.steps.trials
        if self.e_step != "exact":
            return Convergence(_SAMPLED_TOLERANCE, trials.n_steps * trials.n_columns, 0.0, _MOST_SWEEPS)
        # A step from this gradient gains about as much as the objective is rounded by, so no line search could see it.
        lost_in_rounding = np.sqrt(np.finfo(float).eps * trials.values.size)
        if_costly = _FLAT_BEFORE_A_LAST_STEP if self.is_complete else FLAT_IF_COSTLY
        flat = max(_FLAT, lost_in_rounding) if self.steps.drive_repeats else if_costly
        return Convergence(0.0 if self.is_complete else TOLERANCE, trials.n_steps, flat)  # a regression has one optimum

    def network(self, point: np.ndarray) -> KineticIsing:
        return self.steps.network(point)

    def point_of(self, network: Network, kept: Mapping[str, torch.Tensor]) -> np.ndarray:
        assert isinstance(network, KineticIsing)
        return self.design.matrix_of(network, kept).ravel()

    def guess(self) -> np.ndarray:
        values = self.steps.trials.values
        point = np.zeros(self.design.free.size)
        self.steps.parameters(point).biases[:] = np.arctanh(seen_part(values).sum(0) / (count_seen(values, axis=0) + 1))
        return point

    def warm_start(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        new = check_start(network, self.design)
        return self.point_of(network, {}), new

    def with_hidden(self, point: np.ndarray, new: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return starts.with_hidden(self.steps, self.steps.parameters(point), new, generator).matrix.ravel()

    def _posterior(self, point: np.ndarray) -> Posterior:
        steps = self.steps
        if self._streams and self.is_complete:
            by_trial = regression.value_by_trial(steps, steps.parameters(point))
            magnetization = steps.trials.values
        elif smoother := few_hidden.smoother_at(self.steps, point):
            by_trial = smoother.value_by_trial()
            magnetization = smoother.magnetization()
        else:
            return api.infer(steps.problem(point))
        return posterior_of(steps.blank, magnetization, "exact", by_trial + steps.blank.first_row_log_probability())

    def ending(
        self, point: np.ndarray, estimator: Estimator | None, seed: int
    ) -> tuple[KineticIsing, Posterior, list[str]]:
        """The network and the posterior that a fit returns, and any reasons to doubt the latter."""
        posterior, doubts = (self._posterior(point), []) if estimator is None else estimator.posterior(point, seed)
        if self.is_complete:
            rates = torch.from_numpy(self.steps.trials.mean_events)
        else:
            rates = ((1 + flat_rows(posterior.magnetization).mean(0)) / 2).clamp(0, 1)
        network = self.network(point).replace(start_rates=rates)
        return network, posterior if self.epochs is None else self.epochs.in_whole_layout(posterior), doubts

    def seen_alone(self, generator: np.random.Generator | None = None) -> Likelihood | None:
        if self.is_complete:
            return self
        trials = self.steps.trials.only(self.design.data.seen)
        if self.steps.has_gaps:
            if generator is None:
                return None
            rates = (trials.values == 1).sum(0) / count_seen(trials.values, axis=0)
            noise = np.where(generator.random(trials.values.shape, dtype=np.float32) < rates, np.int8(1), np.int8(-1))
            trials = replace(trials, values=np.where(trials.unseen, noise, trials.values))
        return BinnedLikelihood(self.steps.on(trials))

    def part(self) -> tuple[Likelihood, float] | None:
        trials = self.steps.trials
        part = part_of_a_long_recording(trials)
        return None if part is None else (BinnedLikelihood(self.steps.on(part)), part.n_steps / trials.n_steps)

    def estimator(self, start: np.ndarray, seed: int, path: np.ndarray | None = None) -> Estimator | None:
        if self.e_step == "exact":
            return None
        return (SampledJoint if self.e_step == "gibbs" else BetheEvidence)(self.steps, start, seed, path)

    def imputer(self, point: np.ndarray, path: np.ndarray | None) -> CompleteData:
        if path is None:
            path = self.steps.trials.values if self.is_complete else np.where(self._magnetization(point) >= 0, 1, -1)
        return CompleteData(self.steps, path)

    def innovations(self, point: np.ndarray, path: np.ndarray | None, seed: int) -> Iterator[np.ndarray]:
        imputer = self.imputer(point, path)
        imputer.redraw(point, stream(seed, "innovations"))
        return imputer.innovations(point)

    def likely_path(self, posterior: Posterior) -> np.ndarray | None:
        """A start for the `estimator` and the `imputer`, from a fit's posterior."""
        if self.e_step == "exact":
            return None
        path = np.where(flat_rows(posterior.magnetization).numpy() >= 0, np.int8(1), np.int8(-1))
        return path if self.epochs is None else path[is_seen(self.epochs.whole.values).any(1)]

    def affords_the_whole_curvature(self) -> bool:
        trials = self.steps.trials
        n_weights = int(self.design.free.sum())
        n_states = 2.0 ** min(trials.n_unseen / trials.n_rows, 30)
        operations = n_weights * trials.n_rows * (trials.n_columns * (10 + n_states) + n_states**2 / 4)
        is_small = n_weights <= ALWAYS_WHOLE or (n_weights <= _MOST_WHOLE and operations <= _OPERATIONS_FOR_THE_WHOLE)
        return is_small and exact_is_cheap(self.steps.blank, in_a_fit=True)


def binned_likelihood(trials: Trials, n_hidden: int | None, specification: Specification) -> BinnedLikelihood:
    """Check the data, cut it where nothing was seen, and bind it."""
    e_step = one_of("e_step", specification.e_step, ("auto", "exact", "gibbs", "cavity"))
    epochs = epochs_of(trials)
    trials = trials if epochs is None else epochs.trials
    blank = bind(blank_network(trials, size_of_network(trials, n_hidden)), trials)
    found = BinnedLikelihood(
        Steps(blank, Design.of(Binned(blank.trials), specification, trials.n_columns)), e_step, epochs
    )
    found.require_reach()
    return found
