"""A Pyro distribution on -1 and +1."""

from typing import Any

import pyro.distributions as dist
import torch
from torch.distributions import constraints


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

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        return super().expand(batch_shape, _instance=self._get_checked_instance(Spin, _instance))

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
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
