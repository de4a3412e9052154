"""The exact log evidence of a `SpikingNetwork`, given the seen entries of each trial's first row."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from kinising_ppl.core.checks import one_of
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import SPINS
from kinising_ppl.core.seeds import stream
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.epochs import epochs_of
from kinising_ppl.learning.likelihoods.abilities import Innovations, LatentPaths, ShortCuts, Starts
from kinising_ppl.learning.likelihoods.curvature import Information
from kinising_ppl.learning.likelihoods.likelihood import Convergence, Likelihood, Purpose
from kinising_ppl.learning.likelihoods.parallel.checks import check_start, size_of_network, weaknesses_of
from kinising_ppl.learning.likelihoods.parallel.field import sums_over_steps
from kinising_ppl.learning.likelihoods.parallel.likelihood import (
    ALWAYS_WHOLE,
    FLAT_IF_COSTLY,
    TOLERANCE,
    part_of_a_long_recording,
)
from kinising_ppl.learning.likelihoods.parallel.steps import blank_network
from kinising_ppl.learning.likelihoods.spiking import starts
from kinising_ppl.learning.likelihoods.spiking.complete import Bound, CompleteData
from kinising_ppl.learning.terms.binned import Imputed
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.problem import with_all_columns
from kinising_ppl.models.spiking.emissions import NEGATIVE_BINOMIAL
from kinising_ppl.models.spiking.network import SpikingNetwork, sizes_of
from kinising_ppl.models.spiking.states import States

_GUESSED_DISPERSIONS = (0.03, 30.0)  # the least and the most


class SpikingLikelihood(Likelihood, Innovations, LatentPaths, ShortCuts, Starts):
    is_thread_safe = True

    def __init__(self, bound: Bound, notes: tuple[str, ...] = ()) -> None:
        self.bound = bound
        self.design = design = bound.design
        self.trials = design.bins.trials
        self._notes = notes
        self.is_complete = self.is_regression = not len(design.data.hidden)
        self.convergence = Convergence(0.0 if self.is_complete else TOLERANCE, self.trials.n_steps, FLAT_IF_COSTLY)
        self.positive = {f"dispersion {unit}": 1.0 for unit in range(design.n_logs)}
        if bound.emission != SPINS:  # a coupling of spins moves the log odds four times as far
            self.first_precision = Likelihood.first_precision / 16

    @cached_property
    def notes(self) -> tuple[str, ...]:
        return weaknesses_of(self.trials) + self._notes

    def _with(self, design: Design) -> SpikingLikelihood:
        return SpikingLikelihood(
            replace(self.bound, design=design, states=replace(self.bound.states, n_hidden=len(design.data.hidden)))
        )

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if self.is_complete:
            return CompleteData(self.bound).value_and_gradient(point)
        found = self.bound.smoother(point).gradient()
        matrix = sums_over_steps(self.design, self.design.n_spins, lambda stretch: (0.0, found.by_field[stretch.rows]))[
            1
        ]
        matrix[:, self.bound.columns_of_states] = found.by_weight
        return found.log_evidence.sum(), self.design.point(matrix, found.by_log_dispersion)

    def _with_a_path(self, point: np.ndarray, generator: np.random.Generator) -> CompleteData:
        complete = CompleteData(self.bound)
        complete.redraw(point, generator)
        return complete

    def information(self, point: np.ndarray, purpose: Purpose, seed: int) -> Information:
        return self._with_a_path(point, stream(seed, "information")).information(point, purpose)

    def innovations(self, point: np.ndarray, path: np.ndarray | None, seed: int) -> Iterator[np.ndarray]:
        return self._with_a_path(point, stream(seed, "innovations")).innovations(point)

    def estimator(self, start: np.ndarray, seed: int, path: np.ndarray | None = None) -> None:
        """The E-step is always exact."""

    def imputer(self, point: np.ndarray, path: np.ndarray | None) -> CompleteData:
        return CompleteData(self.bound)

    def affords_the_whole_curvature(self) -> bool:
        return bool(self.design.free.sum() <= ALWAYS_WHOLE)

    @cached_property
    def _fixed_arguments(self) -> dict:
        blank = blank_network(self.trials, self.design.n_spins)
        hidden = {"n_hidden": blank.n_hidden, "also_hidden": blank.also_hidden, "hidden_lags": self.bound.states.n_lags}
        return {"names": blank.names, "emission": self.bound.emission, **hidden, **sizes_of(self.trials)}

    def network(self, point: np.ndarray) -> SpikingNetwork:
        dispersion = np.exp(self.design.logs(point)) if self.design.n_logs else None
        blocks: dict = self.design.blocks(self.design.matrix(point))
        return SpikingNetwork(**blocks, **self._fixed_arguments, dispersion=dispersion)

    def point_of(self, network: Network, kept: Mapping[str, torch.Tensor]) -> np.ndarray:
        assert isinstance(network, KineticIsing)
        dispersion = getattr(network, "dispersion", None)
        logs = (
            self.design.logs(self.guess())
            if dispersion is None or not self.design.n_logs
            else np.log(dispersion.detach().numpy())
        )
        return self.design.point(self.design.matrix_of(network, kept), logs)

    def guess(self) -> np.ndarray:
        readings, design = self.bound.readings, self.design
        n_scored = readings.is_scored.sum(0)
        means = (readings.events.sum(0) + 0.5) / (n_scored + 1)
        matrix = np.zeros(design.shape)
        matrix[design.data.seen, design.n_spins] = (
            np.arctanh(2 * means - 1) if self.bound.emission == SPINS else np.log(means)
        )
        if not design.n_logs:
            return design.point(matrix)
        squares = np.einsum("tu,tu->u", readings.events, readings.events, dtype=np.float64) / n_scored.clip(1)
        return design.point(matrix, np.log(np.clip((squares - means) / means**2 - 1, *_GUESSED_DISPERSIONS)))

    def warm_start(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        new = check_start(network, self.design)
        return self.point_of(network, {}), new

    def with_hidden(self, point: np.ndarray, new: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        start = starts.with_spins if self.bound.states.n_lags == 1 else starts.with_cells
        return start(self.bound, point, new, generator) if len(new) else point

    def seen_alone(self, generator: np.random.Generator | None = None) -> Likelihood:
        return (
            self if self.is_complete else self._with(self.design.on(Imputed(self.trials.only(self.design.data.seen))))
        )

    def part(self) -> tuple[Likelihood, float] | None:
        part = part_of_a_long_recording(self.trials)
        return None if part is None else (self._with(self.design.on(Imputed(part))), part.n_steps / self.trials.n_steps)

    def isolating(self, spins: np.ndarray) -> Likelihood:
        return self._with(self.design.isolating(spins))


def spiking_likelihood(trials: Trials, n_hidden: int | None, specification: Specification) -> SpikingLikelihood:
    """Check the data, cut it where nothing was seen, and bind it."""
    one_of("With counts or hidden_lags, e_step", specification.e_step, ("auto", "exact"))
    if specification.modulation is not None:
        raise InputError("Couplings that vary need plain spins. Use compare_conditions, or leave vary_with out.")
    epochs = epochs_of(trials)
    trials = trials if epochs is None else epochs.trials
    blank = blank_network(trials, size_of_network(trials, n_hidden))
    states = States(len(blank.hidden), specification.hidden_lags if blank.hidden else 1)
    design = Design.of(Imputed(with_all_columns(blank, trials)), specification, trials.n_columns)
    n_dispersions = len(design.data.seen) if specification.emission == NEGATIVE_BINOMIAL else 0
    bound = Bound(replace(design, n_logs=n_dispersions), specification.emission, states)
    bound.readings.require_room(states)
    return SpikingLikelihood(bound, () if epochs is None else (epochs.note,))
