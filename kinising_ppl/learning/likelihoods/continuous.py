"""What the likelihoods in continuous time have in common. They take their gradients from torch."""

import math
from abc import abstractmethod

import numpy as np
import torch

from kinising_ppl.core.checks import one_of, whole_number
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import to_numpy
from kinising_ppl.learning.design import Design, allowed_pairs
from kinising_ppl.learning.likelihoods.abilities import (
    Innovations,
    Starts,
)
from kinising_ppl.learning.likelihoods.likelihood import Likelihood, refuse_options
from kinising_ppl.learning.penalty import DEFAULT_PENALTY
from kinising_ppl.learning.terms.bias import Bias
from kinising_ppl.learning.terms.binned import Columns
from kinising_ppl.learning.terms.couplings import Couplings
from kinising_ppl.learning.terms.inputs import InputWeights
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.continuous import ContinuousNetwork
from kinising_ppl.models.network import Network

_FIRST_COUPLINGS = 0.3  # the spread of those from and onto a new hidden spin
_FOR_BIASES = 0.01  # the least precision: the bias of a spin that never changes would grow without end


class ContinuousLikelihood(Likelihood, Innovations, Starts):
    """A point's weights are those of the spins, the bias and the inputs, in units that suit the data."""

    hidden_spins_mix = True  # a hidden spin can follow the seen ones without delay

    def __init__(self, data: TimedData, n_hidden: int | None, specification: Specification) -> None:
        refuse_options(data.family, lags=specification.basis)
        one_of("In continuous time, e_step", specification.e_step, ("auto", "exact"))
        n_never_seen = int(np.count_nonzero(~data.ever_seen))
        if n_never_seen == data.n_spins or not data.total_duration:
            raise InputError("There is nothing to fit: no spin is seen for any length of time.")
        n_further = 0 if n_hidden is None else whole_number("n_hidden", n_hidden) - n_never_seen
        if n_further < 0:
            raise InputError(f"n_hidden counts the {n_never_seen} columns that are never seen, but got {n_hidden}.")
        self.data = data
        self.columns = Columns(np.pad(data.ever_seen, (0, n_further)), data.input_values)
        self.input_term = InputWeights.of(self.columns, specification)
        self.seen = self.columns.seen
        self.n_spins = self.columns.n_spins
        self.n_last = self.n_spins - 1 - int(self.seen[-1])
        self.also_hidden = self.columns.hidden[: len(self.columns.hidden) - self.n_last]
        self._allowed = allowed_pairs(specification.mask, self.n_spins, 0)

    def _set_design(self, units: np.ndarray, self_couplings: np.ndarray, n_logs: int) -> None:
        """`self_couplings` are the weights with which each spin alone would have its own statistics."""
        terms = Couplings(self.columns, units), Bias(self.columns, np.full(self.n_spins, _FOR_BIASES))
        self.design = Design(terms if self.input_term is None else (*terms, self.input_term), self._allowed, n_logs)
        self.first_precision = DEFAULT_PENALTY / (1 + float(np.mean(self_couplings**2)))
        self._guess = self.design.point(
            np.pad(np.diag(self_couplings), ((0, 0), (0, 1 + self.data.n_inputs))) * self.design.free
        )

    def _drive_regressors(self, inputs: np.ndarray) -> np.ndarray:
        """Those of the bias and of the inputs, for some rows of the inputs."""
        term = self.input_term
        return np.column_stack([np.ones(len(inputs)), inputs if term is None else (inputs - term.offsets) / term.sizes])

    def _biases_and_input_weights(self, weights: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
        """From the weights of the `_drive_regressors`."""
        if self.input_term is None:
            return weights[:, 0], None
        input_weights = weights[:, 1:] / torch.from_numpy(self.input_term.sizes)
        return weights[:, 0] - input_weights @ torch.from_numpy(self.input_term.offsets), input_weights

    def _drive_weights(self, biases: np.ndarray, network: Network) -> np.ndarray:
        """Undo `_biases_and_input_weights`. The network may lack the inputs."""
        if self.input_term is None or network.input_weights is None:
            return np.pad(biases[:, None], ((0, 0), (0, self.data.n_inputs)))
        weights = to_numpy(network.input_weights)
        return np.column_stack([biases + weights @ self.input_term.offsets, weights * self.input_term.sizes])

    @abstractmethod
    def network_with_gradients(self, matrix: torch.Tensor, logs: torch.Tensor) -> ContinuousNetwork: ...

    @abstractmethod
    def by_trial(self, network: ContinuousNetwork) -> torch.Tensor:
        """The log evidence, but for a constant."""

    def _tensors(self, point: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        return torch.tensor(self.design.matrix(point)), torch.tensor(self.design.logs(point))

    def network(self, point: np.ndarray) -> ContinuousNetwork:
        names = None if self.data.names is None else self.data.names[: self.seen[-1] + 1]
        return self.network_with_gradients(*self._tensors(point)).replace(names=names)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        matrix, logs = (part.requires_grad_() for part in self._tensors(point))
        try:
            value = self.by_trial(self.network_with_gradients(matrix, logs)).sum()
        except (InputError, np.linalg.LinAlgError):
            return -math.inf, np.zeros(len(point))
        by_matrix, by_logs = torch.autograd.grad(value, [matrix, logs])
        return value.item(), self.design.point(by_matrix.numpy(), by_logs.numpy())

    def guess(self) -> np.ndarray:
        return self._guess.copy()

    def warm_start(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        if network.n_spins != self.n_spins:
            raise InputError(f"initial must have all {self.n_spins} spins, but has {network.n_spins}.")
        if network.n_inputs not in (0, self.data.n_inputs):
            raise InputError(
                f"initial has weights for {network.n_inputs} inputs, but the data has {self.data.n_inputs}."
            )
        return self.point_of(network, {}) * self.design.point(self.design.free, 1), np.arange(0)

    def with_hidden(self, point: np.ndarray, new: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        n = self.n_spins
        noise = np.zeros(self.design.shape)
        noise[:, new] = generator.normal(0, _FIRST_COUPLINGS, (n, len(new)))
        noise[new, :n] = generator.normal(0, _FIRST_COUPLINGS / n, (len(new), n))
        start = point + self.design.point(noise * self.design.free)
        with torch.no_grad():
            self.by_trial(self.network(start))  # says why, if this data is out of reach
        return start
