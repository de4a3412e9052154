"""Gaussian averages of tanh and its derivatives, accurate at any variance.

A logistic variable is exactly 2 K Z, with Z standard normal and K from Kolmogorov's distribution (Andrews and
Mallows, 1974). So P(spin = +1 | field g) = E_K[Phi(g / K)], and the average over a Gaussian field is again a normal
distribution function. What is left is a smooth integral over K alone. A Gauss-Hermite rule over the field would
instead need ever more nodes as the couplings grow, because tanh becomes a step.
"""

import math
from typing import NamedTuple

import numpy as np
import torch


def _kolmogorov_rule() -> tuple[torch.Tensor, torch.Tensor]:
    """Squared nodes and weights of the trapezoid rule in log K."""
    scale = np.exp(np.arange(-1.45, 1.6, 0.11))
    n = np.arange(1, 60)[:, None]
    weights = ((-1.0) ** (n - 1) * (n * scale) ** 2 * np.exp(-2 * (n * scale) ** 2)).sum(0)
    return torch.from_numpy(scale**2), torch.from_numpy(weights / weights.sum())


_SQUARED_SCALES, _WEIGHTS = _kolmogorov_rule()
_ENTRIES_AT_ONCE = 4096  # times the nodes, this stays in cache


class SpinAverage(NamedTuple):
    """A spin in a Gaussian field. Its mean is `up - down`; the two are kept apart because 1 - mean^2 cancels."""

    up: torch.Tensor  # P(spin = +1) = (1 + <tanh>) / 2
    down: torch.Tensor  # P(spin = -1)
    slope: torch.Tensor  # <tanh'>
    curvature: torch.Tensor  # <tanh''>


def average_spin(mean: torch.Tensor, variance: torch.Tensor) -> SpinAverage:
    """Average over a field of the given mean and variance, which broadcast. The absolute error is below 1e-10."""
    mean, variance = torch.broadcast_tensors(mean, variance)
    if mean.numel() <= _ENTRIES_AT_ONCE:
        return _average(mean, variance)
    parts = map(_average, mean.flatten().split(_ENTRIES_AT_ONCE), variance.flatten().split(_ENTRIES_AT_ONCE))
    return SpinAverage(*(torch.cat(pieces).reshape(mean.shape) for pieces in zip(*parts, strict=True)))


def _average(mean: torch.Tensor, variance: torch.Tensor) -> SpinAverage:
    sign = 1 - 2 * (mean < 0).to(mean.dtype)
    precision = (2 * (variance[..., None] + _SQUARED_SCALES)).rsqrt()
    z = ((sign * mean)[..., None] * precision).clamp(max=25.0)  # beyond it, erfc leaves the range of a float
    rare = torch.erfc(z) @ _WEIGHTS / 2
    bell = torch.exp(-z * z) * precision
    slope = bell @ _WEIGHTS * (2 / math.sqrt(math.pi))
    curvature = (bell * z * precision) @ _WEIGHTS * sign * (-4 / math.sqrt(math.pi))
    common = 1 - rare
    return SpinAverage(torch.where(sign > 0, common, rare), torch.where(sign > 0, rare, common), slope, curvature)
