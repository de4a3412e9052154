"""One step of the theory, from row t to row t + 1.

The field on a spin is psi + zeta, where the observer knows psi and not zeta. Later rows add a field phi. All depends on
the deficit D = 1 - Q(t), which keeps its digits when Q is near 1, and on qhat(t + 1). docs/mathematics.md derives the
forms used here from the saddle-point equations of Bachschmid Romano and Opper (2014).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.gaussian import average_spin

REACH = 8.5  # standard deviations
_FIELD_NODES = 48
_CERTAIN = 70.0  # beyond this qhat, phi has the wrong sign with probability below 1e-16
_STEPS_AT_ONCE = 96


class Step(NamedTuple):
    """Tensors of one shape."""

    observed_fraction: torch.Tensor  # lambda
    strength: torch.Tensor  # k
    deficit: torch.Tensor  # 1 - Q(t)
    conjugate: torch.Tensor  # qhat(t + 1)

    @property
    def unknown_variance(self) -> torch.Tensor:
        """The variance of zeta."""
        return self.strength**2 * (1 - self.observed_fraction) * self.deficit

    @property
    def known_variance(self) -> torch.Tensor:
        """The variance of psi."""
        return self.strength**2 * (1 - (1 - self.observed_fraction) * self.deficit)


def root(variance: torch.Tensor) -> torch.Tensor:
    """A square root whose derivative is finite at zero."""
    return (variance.clamp(min=0) + 1e-20).sqrt()


def _in_parts(function: Callable[[Step], torch.Tensor], step: Step) -> torch.Tensor:
    """Apply a function of flat steps in parts that fit the cache, grouping steps that need like numbers of nodes."""
    arguments = torch.broadcast_tensors(*step)
    flat = Step(*(argument.flatten() for argument in arguments))
    if len(flat.conjugate) <= _STEPS_AT_ONCE:
        values = function(flat)
    else:
        order = flat.conjugate.argsort()
        parts = zip(*(argument[order].split(_STEPS_AT_ONCE) for argument in flat), strict=True)
        values = torch.cat([function(Step(*part)) for part in parts])[order.argsort()]
    return values.reshape(arguments[0].shape + values.shape[1:])


@torch.no_grad()
def field_nodes(steepness: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Nodes z >= 0 and weights of a standard normal, for a function with a step of the width 1 / sqrt(1 + steepness).

    The map z = c sinh u resolves both that step and the Gaussian's tail.
    """
    scale = 1.5 * (1 + steepness.clamp(min=0)).rsqrt()[:, None]
    u = torch.asinh(REACH / scale) * (torch.arange(_FIELD_NODES, dtype=torch.float64) + 0.5) / _FIELD_NODES
    z = scale * u.sinh()
    weights = u.cosh() * torch.exp(-z * z / 2)
    return z, weights / weights.sum(-1, keepdim=True)


def _known_field(step: Step) -> tuple[torch.Tensor, torch.Tensor]:
    """Nodes and weights for psi >= 0."""
    z, weights = field_nodes(step.known_variance / (1 + step.unknown_variance))
    return root(step.known_variance)[:, None] * z, weights


def _future_noise(conjugate: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Trapezoid nodes and weights for the standard normal part of phi, at most 0.4 apart in phi."""
    spacing = min(0.6, 0.4 / math.sqrt(min(conjugate.max().item(), _CERTAIN) + 1e-9))
    half = math.ceil(7.5 / spacing)
    z = spacing * torch.arange(-half, half + 1, dtype=torch.float64)
    return z, torch.softmax(-z * z / 2, 0)


def _advance(step: Step) -> torch.Tensor:
    psi, weights = _known_field(step)
    up, down, b, _ = average_spin(psi, step.unknown_variance[:, None])
    z, noise_weights = _future_noise(step.conjugate)
    phi = root(step.conjugate.clamp(max=_CERTAIN))[:, None] * z
    evidence = torch.stack([up, down], -1) @ torch.stack([phi, -phi], 1).exp()  # cosh phi + a sinh phi
    prior_variance = 4 * up * down  # 1 - a^2
    posterior_variance = (
        prior_variance * torch.exp(-step.conjugate / 2)[:, None] * (evidence.reciprocal() @ noise_weights)
    )
    learnt = prior_variance - (1 - step.observed_fraction)[:, None] * posterior_variance
    gain = b / prior_variance.clamp(min=1e-100)
    conjugate = step.strength**2 * (weights * gain**2 * learnt).sum(-1)
    return torch.stack([(weights * posterior_variance).sum(-1), conjugate], -1)


def advance(step: Step) -> torch.Tensor:
    """1 - Q(t + 1) and qhat(t), on a new last axis."""
    return _in_parts(_advance, step)


def _free_energy(step: Step) -> torch.Tensor:
    psi, weights = _known_field(step)
    up, down, _, _ = average_spin(psi, step.unknown_variance[:, None])
    z, noise_weights = _future_noise(step.conjugate)
    against = torch.exp(-2 * (step.conjugate[:, None] + root(step.conjugate)[:, None] * z))[:, None]
    # E log(cosh phi + a sinh phi) - qhat, with phi along the true spin
    excess = sum(
        p * (torch.log(p[..., None] + q[..., None] * against) @ noise_weights) for p, q in ((up, down), (down, up))
    )
    entropy = -(up * up.log() + down * down.log())
    fraction = step.observed_fraction[:, None]
    return (weights * (fraction * entropy - (1 - fraction) * excess)).sum(-1)


def free_energy(step: Step, next_deficit: torch.Tensor) -> torch.Tensor:
    """The step's share of -<log P(seen spins)> / N."""
    return _in_parts(_free_energy, step) - (1 - step.observed_fraction) * step.conjugate * next_deficit / 2


def _geometric_panels() -> tuple[torch.Tensor, torch.Tensor]:
    """Gauss-Legendre panels on |z| that halve towards zero, where the error has a kink if qhat is zero."""
    edges = np.append(0, REACH * 0.5 ** np.arange(17, -1, -1))
    nodes, weights = np.polynomial.legendre.leggauss(9)
    z = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    weights = (np.diff(edges)[:, None] * weights).ravel() * np.exp(-z * z / 2)
    return torch.from_numpy(z), torch.from_numpy(weights / weights.sum())


PANEL_NODES, PANEL_WEIGHTS = _geometric_panels()


def _bayes_error(step: Step) -> torch.Tensor:
    up, down, _, _ = average_spin(root(step.known_variance)[:, None] * PANEL_NODES, step.unknown_variance[:, None])
    field = (up.log() - down.log()) / 2
    conjugate = step.conjugate[:, None]
    spread = root(step.conjugate)[:, None]
    wrong = up * torch.special.ndtr(-(field + conjugate) / spread) + down * torch.special.ndtr(
        (field - conjugate) / spread
    )
    return wrong @ PANEL_WEIGHTS


def bayes_error(step: Step) -> torch.Tensor:
    """The probability that the sign of m is wrong on row t + 1."""
    return _in_parts(_bayes_error, step)
