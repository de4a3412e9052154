"""A Pyro distribution on -1 and +1."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pyro.distributions as dist
import torch
from torch.distributions import constraints

from kinising_ppl.core.checks import whole_number
from kinising_ppl.core.errors import InputError

_MOST_SPINS = 20


def spin_states(n_hidden: int, dtype: torch.dtype | None = None) -> torch.Tensor:
    """`(2^H, H)`: every state of H spins, in torch's default type. Spin j is +1 where bit j of the row's number is 1.

    Examples:
        >>> kp.spin_states(2).tolist()
        [[-1.0, -1.0], [1.0, -1.0], [-1.0, 1.0], [1.0, 1.0]]
    """
    if whole_number("n_hidden", n_hidden, 1) > _MOST_SPINS:
        raise InputError(f"{n_hidden} spins have 2^{n_hidden} states. At most {_MOST_SPINS} spins can be enumerated.")
    bits = torch.arange(2**n_hidden)[:, None] >> torch.arange(n_hidden) & 1
    return (2 * bits - 1).to(dtype or torch.get_default_dtype())


class _PlusOrMinusOne(constraints.Constraint):
    is_discrete = True

    def check(self, value: torch.Tensor) -> torch.Tensor:
        return value.abs() == 1


class Spin(dist.Bernoulli):
    """A spin that is +1 with probability `sigmoid(logits)`, and -1 otherwise. A field g gives `logits = 2 g`.

    It subclasses `Bernoulli` because Pyro's `compute_marginals` rebuilds a site's distribution from its type, and
    gives a wrong answer in silence for a type that it does not know.

    Examples:
        >>> kp.models.Spin(logits=torch.zeros(())).enumerate_support().tolist()
        [-1.0, 1.0]
    """

    support = _PlusOrMinusOne()  # type: ignore[assignment]

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Spin:
        return super().expand(batch_shape, _instance=self._get_checked_instance(Spin, _instance))

    def sample(self, sample_shape: Sequence[int] = ()) -> torch.Tensor:
        return 2 * super().sample(sample_shape) - 1

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return torch.nn.functional.logsigmoid(value * self.logits)

    def enumerate_support(self, expand: bool = True) -> torch.Tensor:
        return 2 * super().enumerate_support(expand) - 1

    @property
    def mean(self) -> torch.Tensor:
        return torch.tanh(self.logits / 2)

    @property
    def mode(self) -> torch.Tensor:
        return 2 * (self.logits >= 0).to(self.logits.dtype) - 1

    @property
    def variance(self) -> torch.Tensor:
        return 4 * super().variance


class JointSpins(dist.TorchDistribution):
    """Several independent spins as one site, whose 2^H values Pyro enumerates along a single axis.

    The last axis of `logits` counts the spins, and a field g gives `logits = 2 g`.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.independent(_PlusOrMinusOne(), 1)
    has_enumerate_support = True

    def __init__(self, logits: torch.Tensor) -> None:
        self.logits = logits
        super().__init__(logits.shape[:-1], logits.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Iterable[int], _instance: object = None) -> JointSpins:
        return JointSpins(self.logits.expand(*batch_shape, *self.event_shape))

    def sample(self, sample_shape: Iterable[int] = ()) -> torch.Tensor:
        return Spin(logits=self.logits).sample(torch.Size(sample_shape))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        # As a product of matrices, this makes no table of 4^H * H entries.
        indicators = torch.cat([value > 0, value < 0], -1).to(self.logits.dtype)
        log_probabilities = torch.nn.functional.logsigmoid(torch.cat([self.logits, -self.logits], -1))
        return torch.einsum("...i,...i->...", indicators, log_probabilities)

    def enumerate_support(self, expand: bool = True) -> torch.Tensor:
        n_spins = int(self.event_shape[0])
        states = spin_states(n_spins, self.logits.dtype).reshape(-1, *[1] * len(self.batch_shape), n_spins)
        return states.expand(-1, *self.batch_shape, -1) if expand else states


class NumberedSpins(dist.Categorical):
    """`JointSpins` as the number of their state, for `infer_discrete`, which takes no site with a vector of values."""

    @classmethod
    def of(cls, spins: JointSpins) -> NumberedSpins:
        return cls(logits=spins.log_prob(spins.enumerate_support(expand=False)).movedim(0, -1), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> NumberedSpins:
        return super().expand(batch_shape, _instance=self._get_checked_instance(NumberedSpins, _instance))
