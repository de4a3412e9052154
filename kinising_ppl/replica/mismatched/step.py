"""One step of the theory with wrong couplings, from row t to row t + 1. docs/mathematics.md derives it.

The observer knows the field psi, and takes the rest for noise of the variance V. The true field is correlated with psi.
Later rows add the field phi = Rhat sigma + sqrt(qhat) z, where sigma is the true spin. Sums run over the axes
`(step, sigma, psi, z)`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from kinising_ppl.core.gaussian import average_spin
from kinising_ppl.replica.distribution import Truth
from kinising_ppl.replica.step import PANEL_NODES, PANEL_WEIGHTS, Step, field_nodes, root

_SIGNS = torch.tensor([1.0, -1.0], dtype=torch.float64)[:, None, None]
_SPACING = 0.3  # of the nodes in phi
_STEPS_AT_ONCE = 32


class WrongStep(NamedTuple):
    """Tensors of one shape. The last four are the state."""

    observed_fraction: torch.Tensor  # lambda
    true_strength: torch.Tensor  # k*
    strength: torch.Tensor  # k
    correlation: torch.Tensor  # rho
    overlap: torch.Tensor  # Q(t)
    agreement: torch.Tensor  # R(t)
    conjugate: torch.Tensor  # qhat(t + 1)
    shift: torch.Tensor  # Rhat(t + 1)

    @property
    def assumed(self) -> Step:
        """The step as the observer takes it to be."""
        return Step(self.observed_fraction, self.strength, 1 - self.overlap, self.conjugate)

    @property
    def truth(self) -> Truth:
        fraction = self.observed_fraction
        shared = self.correlation * (fraction + (1 - fraction) * self.agreement)
        of_the_fields = shared / root(fraction + (1 - fraction) * self.overlap)  # the correlation of g* and psi
        return Truth(self.true_strength * of_the_fields, self.true_strength**2 * (1 - of_the_fields**2), self.shift)


class _Spins:
    """The seen and the hidden spins of some flat steps, on the nodes of the quadrature."""

    def __init__(self, step: WrongStep) -> None:
        self.step = step
        assumed, truth = step.assumed, step.truth
        steepness = assumed.known_variance / (1 + assumed.unknown_variance)
        u, weights = field_nodes(torch.maximum(steepness, truth.scale**2 / (1 + truth.variance)))
        believed = average_spin(root(assumed.known_variance)[:, None] * u, assumed.unknown_variance[:, None])
        self.up, self.down, self.slope, self.curvature = (each[:, None, :, None] for each in believed)
        true = average_spin(truth.scale[:, None] * u, truth.variance[:, None])
        self.weights = torch.stack([true.up, true.down], 1) * weights[:, None]
        # The mean of gamma (sigma - tanh g*) needs only the true field's mean of sech^2.
        self.surprises = (true.slope * weights / 2)[:, None] * _SIGNS[..., 0]

        spacing = min(0.6, _SPACING / math.sqrt(step.conjugate.max().item() + 1e-9))
        z = spacing * torch.arange(-math.ceil(7.5 / spacing), math.ceil(7.5 / spacing) + 1, dtype=torch.float64)
        self.noise_weights = torch.softmax(-z * z / 2, 0)
        self.phi = step.shift[:, None, None, None] * _SIGNS + root(step.conjugate)[:, None, None, None] * z
        for_up, for_down = self.up * torch.sigmoid(2 * self.phi), self.down * torch.sigmoid(-2 * self.phi)
        self.of_hidden = 2 * (for_up + for_down)  # 1 + a y, with y = tanh phi
        self.of_seen = 2 * torch.cat([self.up, self.down], 1)  # with y = sigma
        self.m = (for_up - for_down) / (for_up + for_down)
        self.hidden_gamma = self.slope * self.phi.tanh() / self.of_hidden
        self.seen_gamma = self.slope * _SIGNS / self.of_seen

    def among_hidden(self, values: torch.Tensor, weights: torch.Tensor | None = None) -> torch.Tensor:
        return ((self.weights if weights is None else weights) * (values @ self.noise_weights)).sum((1, 2))

    def among_all(self, seen: torch.Tensor, hidden: torch.Tensor, weights: torch.Tensor | None = None) -> torch.Tensor:
        of_seen = ((self.weights if weights is None else weights) * seen[..., 0]).sum((1, 2))
        return torch.lerp(self.among_hidden(hidden, weights), of_seen, self.step.observed_fraction)


def in_parts(function: Callable[[WrongStep], torch.Tensor], step: WrongStep) -> torch.Tensor:
    """Apply one of the functions below to steps of any shape."""
    arguments = torch.broadcast_tensors(*step)
    parts = zip(*(argument.flatten().split(_STEPS_AT_ONCE) for argument in arguments), strict=True)
    values = torch.cat([function(WrongStep(*part)) for part in parts])
    return values.reshape(arguments[0].shape + values.shape[1:])


def advance(step: WrongStep) -> torch.Tensor:
    """Q(t + 1), R(t + 1), qhat(t) and Rhat(t), on a new last axis."""
    spins = _Spins(step)
    conjugate = step.strength**2 * spins.among_all(spins.seen_gamma**2, spins.hidden_gamma**2)
    shift = spins.among_all(spins.seen_gamma, spins.hidden_gamma, spins.surprises)
    shift = step.correlation * step.strength * step.true_strength * shift
    return torch.stack([spins.among_hidden(spins.m**2), spins.among_hidden(spins.m * _SIGNS), conjugate, shift], -1)


def loss(step: WrongStep) -> torch.Tensor:
    """The step's share of -<log P(seen spins)> / N, under the wrong couplings."""
    spins = _Spins(step)
    log_likelihood = spins.among_all((spins.of_seen / 2).log(), (spins.of_hidden / 2).log())
    log_likelihood = log_likelihood + step.assumed.unknown_variance / 2 * spins.among_all(
        spins.seen_gamma**2, spins.hidden_gamma**2
    )
    of_the_future = spins.among_hidden(torch.logaddexp(spins.phi, -spins.phi) - spins.phi * spins.m)
    return -log_likelihood - (1 - step.observed_fraction) * of_the_future


def error(step: WrongStep) -> torch.Tensor:
    """The probability that the sign of m is wrong on row t + 1."""
    assumed, truth = step.assumed, step.truth
    believed = average_spin(root(assumed.known_variance)[:, None] * PANEL_NODES, assumed.unknown_variance[:, None])
    true = average_spin(truth.scale[:, None] * PANEL_NODES, truth.variance[:, None])
    field = (believed.up.log() - believed.down.log()) / 2
    shift, spread = step.shift[:, None], root(step.conjugate)[:, None]
    ndtr = torch.special.ndtr
    return (true.up * ndtr(-(field + shift) / spread) + true.down * ndtr((field - shift) / spread)) @ PANEL_WEIGHTS


def sensitivities(step: WrongStep) -> torch.Tensor:
    """How the mean squares of small differences in m and gamma pass through the cavity equations.

    The last axis has the factors from m(t) to m(t + 1), which is also that from gamma(t + 2) to gamma(t + 1); from
    gamma(t + 2) to m(t + 1), but for that later step's k^2; and from m(t) to gamma(t + 1), times this step's k^2.
    """
    spins = _Spins(step)
    spread = step.strength**2 * (1 - step.observed_fraction)
    m_by_psi = spins.slope * 4 * torch.sigmoid(2 * spins.phi) * torch.sigmoid(-2 * spins.phi) / spins.of_hidden**2
    seen_by_psi = spins.curvature * _SIGNS / spins.of_seen - spins.seen_gamma**2
    hidden_by_psi = spins.curvature * spins.phi.tanh() / spins.of_hidden - spins.hidden_gamma**2
    factors = [
        spread * spins.among_hidden(m_by_psi**2),
        spins.among_hidden((1 - spins.m**2) ** 2),
        spread * step.strength**2 * spins.among_all(seen_by_psi**2, hidden_by_psi**2),
    ]
    return torch.stack(factors, -1)
