"""Spins in bins, bound once to a network of the right size, with the design of their model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
import torch

from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.likelihoods.parallel.field import Field, FieldGradient, for_each_stretch, over_stretches
from kinising_ppl.learning.likelihoods.parallel.information import Rows
from kinising_ppl.learning.optimisers.centring import Centring
from kinising_ppl.learning.terms.abilities import (
    LEAST_SPREAD,
    KnownSpread,
)
from kinising_ppl.learning.terms.binned import Binned, Stretch
from kinising_ppl.learning.terms.term import Term
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.problem import Problem, bind

_ROWS_FOR_SPREADS = 10_000


def blank_network(trials: Trials, n_spins: int) -> KineticIsing:
    """Columns that are never seen are hidden, and so are those that the data lacks."""
    seen = np.flatnonzero(trials.ever_seen)
    n_observed = int(seen[-1]) + 1
    return KineticIsing(
        np.zeros((n_spins, n_spins)),
        input_weights=np.zeros((n_spins, trials.n_inputs)) if trials.n_inputs else None,
        names=trials.names,
        n_hidden=n_spins - n_observed,
        also_hidden=np.setdiff1d(np.arange(n_observed), seen),
    )


class Steps:
    """It turns a point into what the engines take. `blank` is the data under a network whose weights are all zero."""

    def __init__(self, blank: Problem, design: Design) -> None:
        self.blank = blank
        self.design = design
        self.data = design.bins
        self.trials = blank.trials
        self.n_spins = design.n_spins
        self.hidden = design.data.hidden
        self.has_next = blank.trials.has_next
        self.rows = Rows(design)
        self.has_gaps = self.data.has_gaps
        # Then the drive has a row for each row of the inputs. Otherwise it has one for each row of spins.
        self.drive_repeats = all(term.follows_inputs for term in design.terms[1:])

    def on(self, trials: Trials) -> Steps:
        """The same model for a part of the rows, or for the seen spins alone."""
        blank = bind(blank_network(trials, trials.n_columns), trials)
        return Steps(blank, self.design.on(Binned(blank.trials)))

    def parameters(self, point: np.ndarray) -> Parameters:
        return Parameters(self.design.matrix(point))

    def network(self, point: np.ndarray) -> KineticIsing:
        assert isinstance(self.blank.network, KineticIsing)
        return self.blank.network.replace(**self.design.blocks(self.design.matrix(point)))

    @cached_property
    def drive_rows(self) -> np.ndarray:
        """For each row of spins, its row of the drive."""
        return self.data.input_rows if self.drive_repeats else np.arange(self.trials.n_rows)

    @cached_property
    def _regressors_of_the_drive(self) -> np.ndarray:
        """For a drive that repeats."""
        rows = np.zeros(1 if self.trials.inputs is None else len(self.trials.inputs), dtype=np.int64)
        rows[self.drive_rows] = np.arange(self.trials.n_rows)
        return np.hstack([term.regressors(rows) for term in self.design.terms[1:]])

    def drive(self, parameters: Parameters) -> np.ndarray:
        """The sum of all terms but the couplings, on each of its rows."""
        if self.drive_repeats:
            return self._regressors_of_the_drive @ parameters.matrix[:, self.n_spins :].T
        field = Field(self.design, parameters.matrix, first_term=1)
        drive = np.zeros(self.trials.values.shape)
        for_each_stretch(self.design, lambda stretch: np.copyto(drive[stretch.rows], field.on(stretch)))
        return drive

    def gradient(self, by_coupling: np.ndarray, by_drive: np.ndarray) -> Parameters:
        """The gradient in the weights, from that in the couplings and the drive."""
        if self.drive_repeats:
            return Parameters(np.hstack([by_coupling, by_drive.T @ self._regressors_of_the_drive]))

        def job(stretches: Iterator[Stretch]) -> FieldGradient:
            gradient = FieldGradient(self.design, first_term=1)
            for stretch in stretches:
                gradient.add(stretch, by_drive[stretch.rows])
            return gradient

        gradient = reduce(FieldGradient.merge, over_stretches(self.design, job)).total()
        gradient.couplings[:] = by_coupling
        return gradient

    def problem(self, point: np.ndarray) -> Problem:
        """The data under the network at a point."""
        parameters = self.parameters(point)
        if self.drive_repeats:
            blocks = self.design.blocks(parameters.matrix)
            return self.blank.with_blocks({name: torch.from_numpy(block) for name, block in blocks.items()})
        couplings, drive = torch.tensor(parameters.couplings[None]), torch.from_numpy(self.drive(parameters))
        row_maps = self.blank.network_of_row, self.drive_rows
        return replace(self.blank, network=self.network(point), couplings=couplings, drive=drive, row_maps=row_maps)

    def _means_and_spreads(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(term, KnownSpread):
            return term.means_and_spreads()
        sample = term.regressors(np.arange(0, self.trials.n_rows, 1 + self.trials.n_rows // _ROWS_FOR_SPREADS))
        return sample.mean(0), sample.std(0).clip(LEAST_SPREAD)

    def centring(self) -> Centring:
        """By the regressors' plain means and spreads, which serve every target."""
        means, spreads = map(np.concatenate, zip(*map(self._means_and_spreads, self.design.terms), strict=True))
        return Centring(np.broadcast_to(means, self.design.shape), (self.design.free / spreads).ravel(), self.n_spins)
