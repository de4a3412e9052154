"""A network's parameters as named blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike


@dataclass(frozen=True, eq=False)
class Parameters:
    """One number for each parameter of a network: its value, or a gradient, a penalty or a mask.

    The blocks lie side by side in `matrix`, whose row i holds all that acts on spin i. So an optimiser can treat them
    as one array, and each row is one logistic regression. A block is a view: writing to it changes the matrix.

    Attributes:
        matrix: `(*batch, N, N + 1 + n_inputs)`.
    """

    matrix: np.ndarray

    @classmethod
    def of(cls, couplings: np.ndarray, biases: np.ndarray, input_weights: np.ndarray | None = None) -> Parameters:
        """A copy of these blocks."""
        blocks = [couplings, biases[..., None]]
        if input_weights is not None:
            blocks.append(input_weights)
        return cls(np.concatenate(blocks, axis=-1))

    @classmethod
    def full(cls, n_spins: int, n_inputs: int, value: float = 0.0, dtype: DTypeLike = np.float64) -> Parameters:
        """The same value in every block."""
        return cls(np.full((n_spins, n_spins + 1 + n_inputs), value, dtype=dtype))

    @property
    def n_spins(self) -> int:
        return self.matrix.shape[-2]

    @property
    def n_inputs(self) -> int:
        return self.input_weights.shape[-1]

    @property
    def couplings(self) -> np.ndarray:
        """`(*batch, target, source)`."""
        return self.matrix[..., : self.n_spins]

    @property
    def biases(self) -> np.ndarray:
        """`(*batch, spin)`."""
        return self.matrix[..., self.n_spins]

    @property
    def input_weights(self) -> np.ndarray:
        """`(*batch, spin, input)`."""
        return self.matrix[..., self.n_spins + 1 :]

    def blocks(self) -> dict[str, np.ndarray]:
        """The blocks that are not empty, by the names that a network gives them."""
        blocks = {"couplings": self.couplings, "biases": self.biases, "input_weights": self.input_weights}
        return {name: block for name, block in blocks.items() if block.size}

    def copy(self) -> Parameters:
        return Parameters(self.matrix.copy())

    def among(self, spins: np.ndarray) -> Parameters:
        """The parameters of some spins alone, in the given order."""
        return Parameters.of(self.couplings[np.ix_(spins, spins)], self.biases[spins], self.input_weights[spins])

    def set_among(self, spins: np.ndarray, part: Parameters) -> None:
        """Undo `among`. If `part` has fewer inputs, they are the first."""
        self.couplings[np.ix_(spins, spins)] = part.couplings
        self.biases[spins] = part.biases
        self.input_weights[spins, : part.n_inputs] = part.input_weights

    def relabelled(self, order: np.ndarray, signs: np.ndarray) -> Parameters:
        """The same network with its spins reordered, and then each multiplied by its sign."""
        moved = Parameters(self.among(order).matrix * signs[:, None])
        moved.couplings[:] *= signs
        return moved
