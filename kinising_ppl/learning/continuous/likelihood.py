"""What a family in continuous time gives the optimiser and the samplers."""

import math

import numpy as np
import torch

from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import function_for
from kinising_ppl.models.continuous import ContinuousNetwork


class Likelihood:
    """The evidence of some data, as a function of a flat point.

    A point holds the `(N, N + 1)` matrix of couplings and biases, in units that suit the data, and then the logarithms
    of the family's positive parameters, such as a rate.

    Attributes:
        units: `(N, N)`, the size of the coupling that is 1 in a point.
        guess: a point without couplings between spins, which matches each spin's own statistics.
        is_separable: whether each target's parameters have a term of their own, given the positive ones.
        notes: doubts about the data.
    """

    units: np.ndarray
    guess: np.ndarray
    is_separable = False
    notes: tuple[str, ...] = ()

    def __init__(self, data: TimedData, n_hidden: int) -> None:
        never_seen = np.flatnonzero(~data.ever_seen)
        if len(never_seen) == data.n_spins or not data.total_duration:
            raise InputError("There is nothing to fit: no spin is seen for any length of time.")
        if n_hidden < len(never_seen):
            raise InputError(f"n_hidden counts the {len(never_seen)} columns that are never seen, but got {n_hidden}.")
        self.data = data
        self.n_spins = data.n_spins + n_hidden - len(never_seen)
        self.hidden = np.append(never_seen, np.arange(data.n_spins, self.n_spins))
        self.seen = np.flatnonzero(data.ever_seen)
        self.n_last = self.n_spins - 1 - int(self.seen[-1])
        self.also_hidden = self.hidden[: len(self.hidden) - self.n_last]

    def network(self, matrix: torch.Tensor, logs: torch.Tensor) -> ContinuousNetwork:
        """The network at the two parts of a point. It keeps their gradients."""
        raise NotImplementedError

    def point_of(self, network: ContinuousNetwork) -> np.ndarray:
        """Undo `network`."""
        raise NotImplementedError

    def by_trial(self, network: ContinuousNetwork) -> torch.Tensor:
        """The log evidence, but for a constant."""
        raise NotImplementedError

    def curvature(self, network: ContinuousNetwork, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The information that complete data would hold: `(N, N + 1, N + 1)` for the targets, and one number a log."""
        raise NotImplementedError

    def refuse_edges(self) -> None:
        """Raise if the data cannot fix the couplings."""

    def parts(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the matrix and of the logarithms."""
        size = self.n_spins * (self.n_spins + 1)
        return point[:size].reshape(self.n_spins, -1), point[size:]

    def network_at(self, point: np.ndarray) -> ContinuousNetwork:
        matrix, logs = self.parts(point)
        return self.network(torch.tensor(matrix), torch.tensor(logs))

    def total(self, matrix: torch.Tensor, logs: torch.Tensor) -> torch.Tensor:
        """The log evidence of all trials, or minus infinity at a point that is refused, such as an unstable one."""
        try:
            return self.by_trial(self.network(matrix, logs)).sum()
        except (InputError, np.linalg.LinAlgError):
            return 0 * (matrix.sum() + logs.sum()) - math.inf

    @torch.inference_mode(False)
    @torch.enable_grad()
    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        matrix, logs = (torch.tensor(part, requires_grad=True) for part in self.parts(point))
        value = self.total(matrix, logs)
        by_matrix, by_logs = torch.autograd.grad(value, [matrix, logs])
        return value.item(), np.append(by_matrix.numpy(), by_logs.numpy())


def likelihood_of(data: TimedData, n_hidden: int, **settings: object) -> Likelihood:
    """That of the data's family."""
    return function_for(data.family, "likelihood")(data, n_hidden, **settings)
