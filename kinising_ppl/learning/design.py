"""The terms of one model. The design alone knows where each term's weights lie.

A point is a flat vector. It holds the `(N, width)` matrix of all weights, whose row i acts on spin i, and then the
logarithms of the family's positive parameters, such as a rate.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.data.encoding import as_array
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.terms.abilities import (
    Constrained,
    GroupedPrior,
    PairFilter,
    Rebound,
    Recoverable,
)
from kinising_ppl.learning.terms.bias import Bias
from kinising_ppl.learning.terms.binned import Binned, Columns
from kinising_ppl.learning.terms.couplings import Couplings
from kinising_ppl.learning.terms.drift import Drift
from kinising_ppl.learning.terms.hidden_lags import HiddenLags
from kinising_ppl.learning.terms.history import History
from kinising_ppl.learning.terms.inputs import InputWeights
from kinising_ppl.learning.terms.kernels import HasKernel, Kernel, WrittenOut
from kinising_ppl.learning.terms.modulation import Modulation
from kinising_ppl.learning.terms.term import NONE, Blocks, Specification, Term
from kinising_ppl.models.parallel.network import KineticIsing

# `Parameters` takes the first two for the couplings and the biases. The inputs come last, since they may be many.
TERMS: list[type[Term]] = [Couplings, Bias, History, HiddenLags, Drift, Modulation, InputWeights]


def allowed_pairs(mask: Numbers | None, n_spins: int, n_columns: int) -> np.ndarray:
    """`(N, N)`: true where one spin may act on another. A mask may leave out spins that the data lacks."""
    allowed = np.ones((n_spins, n_spins), dtype=bool)
    if mask is not None:
        given = as_array(mask)
        is_square = given.ndim == 2 and n_columns <= given.shape[0] == given.shape[1] <= n_spins
        if not (is_square and np.isin(given, (0, 1)).all()):
            raise InputError(
                f"mask must be ({n_spins}, {n_spins}) and true where a coupling may exist, "
                f"but got {given.dtype} of shape {given.shape}."
            )
        allowed[: len(given), : len(given)] = given
    return allowed


@dataclass(frozen=True)
class Design:
    """Some terms, the pairs of spins that may be coupled, and the number of logarithms that follow the weights."""

    terms: tuple[Term, ...]
    allowed: np.ndarray
    n_logs: int = 0

    @classmethod
    def of(cls, data: Binned, specification: Specification, n_columns: int) -> "Design":
        """The terms that apply to spins in bins, of which the user gave the first `n_columns`."""
        terms = tuple(term for kind in TERMS if (term := kind.of(data, specification)) is not None)
        return cls(terms, allowed_pairs(specification.mask, data.n_spins, n_columns))

    def on(self, data: Binned) -> "Design":
        """The same model for a part of the rows, or for the seen spins alone."""
        spins = np.arange(self.n_spins) if data.n_spins == self.n_spins else self.data.seen
        terms = (term.on(data) if isinstance(term, Rebound) else replace(term, data=data) for term in self.terms)
        return Design(tuple(terms), self.allowed[np.ix_(spins, spins)], self.n_logs)

    @property
    def data(self) -> Columns:
        return self.terms[0].data

    @property
    def bins(self) -> Binned:
        return self.terms[0].bins

    @property
    def n_spins(self) -> int:
        return self.data.n_spins

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_spins, len(self.sources)

    @property
    def units(self) -> np.ndarray:
        """`(N, N)`: the size of the coupling whose weight is 1."""
        units = self.terms[0].units if isinstance(self.terms[0], Couplings) else None
        return np.ones(self.allowed.shape) if units is None else units

    def placed(self) -> Iterator[tuple[Term, slice]]:
        """Each term with its columns."""
        first = 0
        for term in self.terms:
            yield term, slice(first, first + term.width)
            first += term.width

    def matrix(self, point: np.ndarray) -> np.ndarray:
        """A view of the weights in a point, or in several."""
        return point[..., : point.shape[-1] - self.n_logs].reshape(*point.shape[:-1], *self.shape)

    def logs(self, point: np.ndarray) -> np.ndarray:
        return point[..., point.shape[-1] - self.n_logs :]

    def point(self, matrix: np.ndarray, logs: np.ndarray | float = 0) -> np.ndarray:
        return np.append(matrix, np.full(self.n_logs, logs, dtype=matrix.dtype))

    @cached_property
    def sources(self) -> np.ndarray:
        """For each column, the spin whose past it is, or `NONE`."""
        return np.concatenate(
            [term.sources if isinstance(term, PairFilter) else np.full(term.width, NONE) for term in self.terms]
        )

    @cached_property
    def free(self) -> np.ndarray:
        """`(N, width)`: false for a weight that is held at zero."""
        free = np.where(self.sources == NONE, True, self.allowed[:, self.sources])
        for term, columns in self.placed():
            if isinstance(term, Constrained):
                term.hold_at_zero(free, columns, self.allowed)
        return free

    @cached_property
    def pair_columns(self) -> np.ndarray:
        """`(source, depth)`: the columns through which each spin acts, and `NONE` after the last."""
        columns = [np.flatnonzero(self.sources == source) for source in range(self.n_spins)]
        depth = max(map(len, columns))
        return np.array([np.pad(of_source, (0, depth - len(of_source)), constant_values=NONE) for of_source in columns])

    def by_pair(self, matrix: np.ndarray) -> np.ndarray:
        """`(..., width)` as `(..., source, depth)`, with zeros where a source has fewer weights."""
        return matrix[..., self.pair_columns] * (self.pair_columns != NONE)

    def pair_blocks(self, matrix: np.ndarray) -> np.ndarray:
        """`(..., width, width)` as `(..., source, depth, depth)`."""
        columns = self.pair_columns
        exists = columns != NONE
        return matrix[..., columns[:, :, None], columns[:, None]] * exists[:, :, None] * exists[:, None]

    def of_each_weight(self, pair_factors: np.ndarray | None) -> np.ndarray | float:
        """`(target, source)` factors as `(N, width)`. A weight that belongs to no pair gets 1."""
        return 1.0 if pair_factors is None else np.where(self.sources == NONE, 1, pair_factors[:, self.sources])

    def with_pairs(self, matrix: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Undo `by_pair`, in a copy of the matrix."""
        changed = matrix.copy()
        exists = self.pair_columns != NONE
        changed[..., self.pair_columns[exists]] = pairs[..., exists]
        return changed

    @cached_property
    def n_lags(self) -> int:
        return max(term.n_lags for term in self.terms)

    @cached_property
    def kernels(self) -> list[tuple[Kernel, slice]]:
        """For each term, how its field is computed, and its columns."""
        return [
            ((term.kernel() if isinstance(term, HasKernel) else None) or WrittenOut(term), columns)
            for term, columns in self.placed()
        ]

    def regressors(self, rows: np.ndarray, spins: np.ndarray, n_terms: int | None = None) -> np.ndarray:
        """`(row, width)` if the spins are these, `(row, N)`, unseen ones too. It may stop after some terms."""
        return np.hstack([spins[rows - 1], *(term.regressors(rows) for term in self.terms[1:n_terms])])

    def precision(self, penalty: Penalty) -> np.ndarray:
        blocks = [np.broadcast_to(term.precision(penalty), (self.n_spins, term.width)) for term in self.terms]
        return np.hstack(blocks) * self.of_each_weight(penalty._factors(self.n_spins))

    @cached_property
    def _grouping(self) -> tuple[np.ndarray, list[int]]:
        """The `groups`, and the first one of each term, followed by their number."""
        groups = np.full(self.shape, NONE)
        firsts = [0]
        for term, columns in self.placed():
            of_term, n_groups = term.groups() if isinstance(term, GroupedPrior) else (0, not term.has_a_fixed_prior)
            if n_groups:
                groups[:, columns] = firsts[-1] + of_term
            firsts.append(firsts[-1] + n_groups)
        return groups, firsts

    @property
    def groups(self) -> np.ndarray:
        """`(N, width)`: which of the precisions that the evidence chooses each weight has, or `NONE`."""
        return self._grouping[0]

    @property
    def n_groups(self) -> int:
        return self._grouping[1][-1]

    def as_penalty(self, precisions: np.ndarray) -> Penalty:
        """The groups' precisions as a user would write them."""
        penalty = Penalty()
        for term, of_term in zip(self.terms, np.split(precisions, self._grouping[1][1:-1]), strict=True):
            if isinstance(term, GroupedPrior):
                penalty = term.as_penalty(of_term, penalty)
        return penalty

    def _empty_blocks(self, n_lags: int) -> Blocks:
        n = self.n_spins
        return Blocks(np.zeros((n, n, n_lags)), np.zeros(n), np.zeros((n, self.bins.trials.n_inputs)))

    def blocks(self, matrix: np.ndarray) -> dict[str, np.ndarray]:
        """The weights as the arguments of a `KineticIsing`."""
        network = self._empty_blocks(self.n_lags)
        for term, columns in self.placed():
            term.place(matrix[:, columns], network)
        blocks = {
            "couplings": network.filters[..., 0],
            "biases": network.biases,
            "input_weights": network.input_weights,
            "lagged_couplings": network.filters[..., 1:],
        }
        return {name: np.ascontiguousarray(block) for name, block in blocks.items() if block.size}

    def kept_weights(self, point: np.ndarray) -> dict[str, torch.Tensor] | None:
        """By the names of their terms, the weights that a network does not show."""
        matrix = self.matrix(point)
        return {
            term.name: torch.tensor(matrix[:, columns]) for term, columns in self.placed() if not term.is_explicit
        } or None

    def matrix_of(self, network: KineticIsing, kept: Mapping[str, torch.Tensor]) -> np.ndarray:
        """Undo `blocks`: exactly with the weights that were `kept`, and otherwise as nearly as the terms allow.

        The network may lack the inputs and the last spins.
        """
        n, _, n_lags = network.filters.shape
        left = self._empty_blocks(max(n_lags, self.n_lags))
        given = network._parameters()
        left.filters[:n, :n, :n_lags] = network.filters.detach().numpy()
        left.biases[:n] = given.biases
        left.input_weights[:n, : given.n_inputs] = given.input_weights
        matrix = np.zeros(self.shape)
        for term, columns in reversed(list(self.placed())):
            if term.name in kept:
                matrix[:, columns] = kept[term.name].numpy() * self.free[:, columns]
            elif isinstance(term, Recoverable):
                matrix[:, columns] = term.weights_in(left) * self.free[:, columns]
            term.place(-matrix[:, columns], left)
        return matrix

    def among_the_seen(self, point: np.ndarray) -> np.ndarray:
        """The point of the model for the seen spins alone."""
        return self.point(Parameters(self.matrix(point)).among(self.data.seen).matrix, self.logs(point))

    def set_among_the_seen(self, point: np.ndarray, alone: "Design", found: np.ndarray) -> None:
        """Undo `among_the_seen`."""
        Parameters(self.matrix(point)).set_among(self.data.seen, Parameters(alone.matrix(found)))
        self.logs(point)[:] = alone.logs(found)

    def isolating(self, spins: np.ndarray) -> "Design":
        """The model in which these spins have no couplings."""
        is_kept = ~np.isin(np.arange(self.n_spins), spins)
        return replace(self, allowed=self.allowed & np.outer(is_kept, is_kept))
