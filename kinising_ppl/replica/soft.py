"""The stationary theory of linear soft spins, whose seen nodes are watched without pause. The leak is 1.

At each frequency w, the posterior spectrum of a hidden node is noise^2 c, where

    d = 1 + (1 - lambda) k^2 c,    u = 1 - 1 / d,
    1 / c = [1 / (1 + eta u)^2 + w^2 / (1 - eta u)^2] / d + lambda k^2.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd
import torch
from scipy.optimize.elementwise import find_root

from kinising_ppl.core.checks import Numbers, real_tensor, require_memory
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.results import Result
from kinising_ppl.core.tracing import refuse_transforms

_PANELS = 40
Array = TypeVar("Array", np.ndarray, torch.Tensor)


def _balance(c: Array, w: Array, fraction: Array, k: Array, eta: Array) -> Array:
    """c times the right side, less 1. It rises with c, so it has one root."""
    d = 1 + (1 - fraction) * k**2 * c
    u = 1 - 1 / d
    return c / d * (1 / (1 + eta * u) ** 2 + w**2 / (1 - eta * u) ** 2) + fraction * k**2 * c - 1


def _spectrum(w: torch.Tensor, *point: torch.Tensor) -> torch.Tensor:
    """c, from the root in its logarithm. A last Newton step carries the derivatives."""
    with torch.no_grad():
        given = [each.detach().numpy() for each in (w, *point)]
        with np.errstate(divide="ignore"):  # with full symmetry, the balance has a pole at the far end
            root = find_root(lambda log_c, *rest: np.arctan(_balance(np.exp(log_c), *rest)), (-120.0, 40.0), args=given)
        c = torch.as_tensor(np.exp(root.x))
        slope = (_balance(c * (1 + 1e-5), w, *point) - _balance(c * (1 - 1e-5), w, *point)) / (2e-5 * c)
    return c - _balance(c, w, *point) / slope


def _variance(*point: torch.Tensor) -> torch.Tensor:
    """The integral of c over w / 2 pi. With w = tan(theta), the integrand is bounded and smooth."""
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(12))
    edges = math.pi / 2 * torch.sin(torch.linspace(0, math.pi / 2, _PANELS + 1, dtype=torch.float64)) ** 2
    widths = edges.diff()[:, None] / 2
    angles = (edges[:-1, None] + widths * (nodes + 1)).flatten()
    spectrum = _spectrum(angles.tan(), *(part[..., None] for part in point))
    return spectrum / angles.cos() ** 2 @ (widths * weights).flatten() / math.pi


@dataclass(frozen=True, repr=False, eq=False)
class SoftTheory(Result):
    """The outcome of `solve_soft`, at noise 1. For another noise, multiply the variances by its square.

    Attributes:
        mean_squared_error: the posterior variance of a hidden node, which no estimate can beat.
        prior_variance: the variance of a node.

    Examples:
        >>> round(kp.replica.solve_soft(0.5, 0.6).prior_variance.item(), 6)  # 1 / (2 sqrt(1 - k^2))
        0.625
    """

    observed_fraction: torch.Tensor
    coupling_strength: torch.Tensor
    symmetry: torch.Tensor
    mean_squared_error: torch.Tensor
    prior_variance: torch.Tensor

    n_steps: ClassVar[None] = None
    free_energy: ClassVar[None] = None

    @property
    def overlap(self) -> torch.Tensor:
        """The variance of the posterior mean, whose law is Gaussian."""
        return self.prior_variance - self.mean_squared_error

    @property
    def bayes_error(self) -> torch.Tensor:
        """`mean_squared_error`, by the name that the other theories give their error."""
        return self.mean_squared_error

    def spectrum(self, w: Numbers) -> torch.Tensor:
        """The posterior spectrum at the angular frequencies `w`, `(*batch, *w.shape)`."""
        frequencies = real_tensor("w", w, -1e20, 1e20)
        point = (self.observed_fraction, self.coupling_strength, self.symmetry)
        return _spectrum(frequencies, *(part.reshape(part.shape + (1,) * frequencies.ndim) for part in point))

    def density(self, m: Numbers, *, t: int | None = None) -> torch.Tensor:
        """The density of the posterior mean, `(*batch, *m.shape)`. It is the same at every time `t`."""
        values = real_tensor("m", m)
        variance = self.overlap.clamp(min=1e-300).reshape(self.overlap.shape + (1,) * values.ndim)
        return torch.exp(-(values**2) / (2 * variance)) / (2 * math.pi * variance).sqrt()

    def summary(self) -> pd.DataFrame:
        """A row for each point."""
        return pd.DataFrame({name: value.detach().flatten().numpy() for name, value in self._fields().items()})


def solve_soft(observed_fraction: Numbers, coupling_strength: Numbers, *, symmetry: Numbers = 0.0) -> SoftTheory:
    """The error of the best inference of hidden nodes in a large linear network, in milliseconds.

    The arguments broadcast, and the results have first derivatives in them. The network must be stable, which takes
    k (1 + symmetry) < 1.

    Examples:
        >>> round(kp.replica.solve_soft(0.5, 0.8).mean_squared_error.item(), 6)
        0.483181
    """
    given = (
        real_tensor("observed_fraction", observed_fraction, 0, 1),
        real_tensor("coupling_strength", coupling_strength, 0, 10),
        real_tensor("symmetry", symmetry, -1, 1),
    )
    refuse_transforms("replica.solve_soft", *given)
    try:
        fraction, strength, eta = torch.broadcast_tensors(*given)
    except RuntimeError:
        raise InputError(f"The arguments must broadcast, but have shapes {[tuple(x.shape) for x in given]}.") from None
    if (strength * (1 + eta) >= 1).any():
        raise InputError(
            "A large linear network is stable only if coupling_strength * (1 + symmetry) is below 1, "
            f"but that is {(strength * (1 + eta)).max():g}. Lower coupling_strength."
        )
    require_memory(1e5 * fraction.numel(), "The theory", "Solve fewer points at a time.")
    error, prior = (_variance(share, strength, eta) for share in (fraction, 0 * fraction))
    return SoftTheory(fraction.clone(), strength.clone(), eta.clone(), error, prior)
