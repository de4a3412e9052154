"""The law that a prior gives one block of parameters.

A sampler draws its Pyro sites. The fit from which that sampler starts takes its `precision`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

if TYPE_CHECKING:
    from pyro.distributions import TorchDistribution

Sites = dict[str, torch.Tensor]

_HORSESHOE_CAP = 3.0  # a coupling of 3 already decides its target, and the cap keeps the tails within a sampler's reach
# At zero, a scale would start a sampler at minus infinity in its own coordinates.
_WEAKEST_START = 0.1
_SMALLEST_LOCAL_SCALE = 0.05


def _site(
    name: str, family: str, arguments: list[float | np.ndarray | torch.Tensor], shape: tuple[int, ...] = ()
) -> Sites:
    """One site of independent entries from the Pyro distribution of that name."""
    import pyro  # it is slow to load, and a fit does not need it

    law: TorchDistribution = getattr(pyro.distributions, family)(
        *(torch.as_tensor(each, dtype=torch.float64) for each in arguments)
    )
    return {name: pyro.sample(name, law.expand(shape).to_event(len(shape)))}


@dataclass(frozen=True)
class Law:
    """Independent entries with this penalty. On its own it cannot be sampled, as it may be flat."""

    precision: float | np.ndarray = 0.0

    def sample(self, name: str, shape: tuple[int, ...]) -> Sites:
        """Draw the block's sites. A law with none holds its block at zero."""
        return {}

    def value(self, name: str, sites: Sites) -> torch.Tensor | None:
        """The block, from sites that may have batch axes."""
        return sites.get(name)

    def sites_at(self, name: str, block: torch.Tensor) -> Sites:
        """Values of the sites that give about this block."""
        return {name: block}


@dataclass(frozen=True)
class Normal(Law):
    """Normal(0, `scale`). The laws below it keep this one's penalty, so that a fit can find their samplers a start."""

    scale: float | np.ndarray = 1.0

    def sample(self, name: str, shape: tuple[int, ...]) -> Sites:
        return _site(name, "Normal", [0.0, self.scale], shape)


@dataclass(frozen=True)
class Laplace(Normal):
    """Laplace, with standard deviation `scale`."""

    def sample(self, name: str, shape: tuple[int, ...]) -> Sites:
        return _site(name, "Laplace", [0.0, self.scale / math.sqrt(2)], shape)


@dataclass(frozen=True)
class UnknownStrength(Normal):
    """Couplings that are Normal(0, k / sqrt(N)), where log k is itself Normal(log `median`, 1)."""

    median: float = 1.0

    def _sample_strength(self) -> Sites:
        return _site("coupling_strength", "LogNormal", [math.log(self.median), 1.0])

    def sample(self, name: str, shape: tuple[int, ...]) -> Sites:
        sites = self._sample_strength()
        return sites | _site(name, "Normal", [0.0, sites["coupling_strength"] / math.sqrt(shape[-1])], shape)

    def sites_at(self, name: str, block: torch.Tensor) -> Sites:
        strength = (block.square().sum() / len(block)).sqrt().clamp(min=_WEAKEST_START)
        return {"coupling_strength": strength, name: block}


@dataclass(frozen=True)
class Horseshoe(UnknownStrength):
    """Each coupling's scale is multiplied by a half-Cauchy of its own, and capped (Piironen and Vehtari, 2017)."""

    def sample(self, name: str, shape: tuple[int, ...]) -> Sites:
        sites = self._sample_strength()
        sites |= _site("local_scales", "HalfCauchy", [1.0], shape)
        return sites | _site("unit_couplings", "Normal", [0.0, 1.0], shape)

    def value(self, name: str, sites: Sites) -> torch.Tensor:
        local = sites["local_scales"]
        scales = local * sites["coupling_strength"][..., None, None] / math.sqrt(local.shape[-1])
        return sites["unit_couplings"] * (scales**-2 + _HORSESHOE_CAP**-2).rsqrt()

    def sites_at(self, name: str, block: torch.Tensor) -> Sites:
        strength = super().sites_at(name, block)["coupling_strength"]
        scales = block.abs() + _SMALLEST_LOCAL_SCALE
        return {
            "coupling_strength": strength,
            "local_scales": scales * math.sqrt(len(block)) / strength,
            "unit_couplings": block / scales,
        }
