"""Couplings among the seen spins that vary: J(v) = J + sum_b u_b(v) Delta_b, for the time in a trial or a covariate."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch

from kinising_ppl.core.checks import require_memory
from kinising_ppl.core.errors import InputError
from kinising_ppl.learning.penalty import Penalty, spread_out
from kinising_ppl.learning.terms.abilities import (
    Constrained,
    GroupedPrior,
    Rebound,
)
from kinising_ppl.learning.terms.bases import ModulationBasis
from kinising_ppl.learning.terms.binned import Binned
from kinising_ppl.learning.terms.term import Blocks, Specification, Term


@dataclass(frozen=True)
class Modulation(Term, Constrained, GroupedPrior, Rebound):
    """A regressor for each seen source and function, and then the functions alone.

    Without those last, a rate that varies would pass for couplings that do. `levels` has that of each row.
    """

    basis: ModulationBasis
    levels: np.ndarray

    name: ClassVar = "modulation_weights"
    keeps_its_prior: ClassVar = True

    @classmethod
    def of(cls, data: Binned, specification: Specification) -> Self | None:
        if specification.modulation is None:
            return None
        if data.has_gaps:
            raise InputError("Couplings that vary need a recording without gaps. Cut it into trials around them.")
        term = cls(data, specification.modulation, specification.modulation.levels_of(data.trials))
        n_floats = data.n_spins * (data.n_spins * len(specification.modulation.levels) * 4 + term.width**2)
        require_memory(8.0 * n_floats, "Couplings that vary", "Use fewer units.")
        return term

    def on(self, data: Binned) -> Self:
        """A part's rows count from its own start, so they are found again by the clock."""
        clock = self.bins.trials.clock()
        order = np.argsort(clock, kind="stable")
        rows = order[np.searchsorted((clock[order[1:]] + clock[order[:-1]]) / 2, data.trials.clock())]
        return replace(self, data=data, levels=self.levels[rows])

    @property
    def n_functions(self) -> int:
        return self.basis.functions.shape[1]

    @property
    def width(self) -> int:
        return (len(self.data.seen) + 1) * self.n_functions

    def regressors(self, rows: np.ndarray) -> np.ndarray:
        spins = np.ones((len(rows), len(self.data.seen) + 1))
        spins[:, :-1] = self.bins.trials.values[rows - 1][:, self.data.seen] - self.basis.centres
        return (spins[:, :, None] * self.basis.functions[self.levels[rows], None]).reshape(len(rows), -1)

    def precision(self, penalty: Penalty) -> np.ndarray:
        """By default, all functions together vary a coupling by as much as its own prior allows."""
        default = self.n_functions * max(float(np.asarray(penalty.couplings).mean()), 1.0)
        given = {"varying_couplings": penalty.varying_couplings, "varying_biases": penalty.varying_biases}
        of_couplings, of_biases = (
            spread_out(default if value is None else value, (self.n_functions,), name) for name, value in given.items()
        )
        return np.append(np.tile(of_couplings, len(self.data.seen)), of_biases)

    def groups(self) -> tuple[np.ndarray, int]:
        """Each function has one for the couplings and one for the biases, so the evidence chooses the smoothness."""
        is_a_bias = np.arange(self.width) >= self.width - self.n_functions
        return np.arange(self.width) % self.n_functions + self.n_functions * is_a_bias, 2 * self.n_functions

    def as_penalty(self, precisions: np.ndarray, penalty: Penalty) -> Penalty:
        of_couplings, of_biases = torch.tensor(precisions).chunk(2)
        return replace(penalty, varying_couplings=of_couplings, varying_biases=of_biases)

    def hold_at_zero(self, free: np.ndarray, columns: slice, allowed: np.ndarray) -> None:
        pairs = np.column_stack([allowed[:, self.data.seen], np.ones(len(allowed), dtype=bool)])
        free[:, columns] &= np.repeat(pairs & self.data.is_seen[:, None], self.n_functions, axis=1)

    def place(self, weights: np.ndarray, network: Blocks) -> None:
        """A network has the couplings' mean over the training steps."""
