"""The law of the magnetization m on the row that one step produces.

Given psi and the true spin, atanh m is Gaussian with mean atanh a +- qhat and variance qhat. Where qhat is zero, m is
a(psi) itself, and where psi is zero too, m is zero.
"""

import math
from typing import NamedTuple

import torch

from kinising_ppl.core.gaussian import average_spin
from kinising_ppl.replica.step import REACH, Step

_NEGLIGIBLE = 1e-14
_MOST_NODES = 20_000
_FLOATS_AT_ONCE = 2**20


class Truth(NamedTuple):
    """For an observer with wrong couplings: the true field given psi, and the mean of phi along the true spin.

    If psi is z standard deviations, the true field is Gaussian with the mean `scale` z and this `variance`.
    """

    scale: torch.Tensor
    variance: torch.Tensor
    shift: torch.Tensor


def _prior_field(step: Step, psi: torch.Tensor) -> torch.Tensor:
    up, down, _, _ = average_spin(psi, step.unknown_variance)
    return (up.log() - down.log()) / 2


def _mixture(step: Step, truth: Truth | None = None) -> tuple[torch.Tensor, torch.Tensor]:
    """The means and weights of the Gaussians, on a grid of psi finer than their width."""
    scale = math.sqrt(max(step.known_variance.item(), 1e-300))
    width = math.sqrt(step.conjugate)
    half = min(math.ceil(REACH / min(0.5, min(0.3, 0.6 * width) / scale)), _MOST_NODES)
    z = torch.linspace(-REACH, REACH, 2 * half + 1, dtype=torch.float64)
    field = _prior_field(step, scale * z)
    weights = torch.softmax(-z * z / 2, 0)
    truth = truth or Truth(step.known_variance.clamp(min=0).sqrt(), step.unknown_variance, step.conjugate)
    up, down, _, _ = average_spin(truth.scale * z, truth.variance)
    return torch.cat([field + truth.shift, field - truth.shift]), torch.cat([weights * up, weights * down])


def _without_future(step: Step, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    scale = step.known_variance.sqrt()
    low = torch.full_like(x, -40.0)
    high = torch.full_like(x, 40.0)
    for _ in range(56):
        z = (low + high) / 2
        below = _prior_field(step, scale * z) < x
        low = torch.where(below, z, low)
        high = torch.where(below, high, z)
    up, down, slope, _ = average_spin(scale * z, step.unknown_variance)
    return torch.exp(-z * z / 2) / math.sqrt(2 * math.pi) * (4 * up * down / slope) / scale, torch.special.ndtr(z)


def _with_future(step: Step, x: torch.Tensor, truth: Truth | None) -> tuple[torch.Tensor, torch.Tensor]:
    means, weights = _mixture(step, truth)
    width = step.conjugate.sqrt()
    densities = []
    cumulatives = []
    for part in x.split(max(1, _FLOATS_AT_ONCE // len(means))):
        z = (part[:, None] - means) / width
        densities.append(torch.exp(-z * z / 2) @ weights / (math.sqrt(2 * math.pi) * width))
        cumulatives.append(torch.special.ndtr(z) @ weights)
    return torch.cat(densities), torch.cat(cumulatives)


def density_and_cdf(step: Step, m: torch.Tensor, truth: Truth | None = None) -> tuple[torch.Tensor, torch.Tensor]:
    """p(m) and P(magnetization <= m) at a flat `m`, for a step of scalars."""
    if step.conjugate <= _NEGLIGIBLE and step.known_variance <= _NEGLIGIBLE:
        return torch.zeros_like(m).masked_fill(m == 0, math.inf), (m >= 0).to(m.dtype)
    inside = m.abs() < 1
    x = torch.atanh(m * inside)
    density, cdf = _with_future(step, x, truth) if step.conjugate > _NEGLIGIBLE else _without_future(step, x)
    return density * inside * x.cosh() ** 2, torch.where(inside, cdf.clamp(0, 1), (m > 0).to(m.dtype))


def curvature_at_zero(step: Step) -> float:
    """The second derivative of log p(m) at m = 0, which is positive if m = 0 is a minimum."""
    means, weights = _mixture(step)
    shares = torch.softmax(weights.log() - means**2 / (2 * step.conjugate), 0)
    return float(2 + shares @ means**2 / step.conjugate**2 - 1 / step.conjugate)
