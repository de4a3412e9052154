"""A sampler's prior, as a Pyro program: one law for each block of parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch

from kinising_ppl.core.checks import one_of, positive_number, real_number
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.learning.design import Design
from kinising_ppl.learning.penalty import Penalty
from kinising_ppl.learning.priors.distributions import Horseshoe, Laplace, Law, Normal, Sites, UnknownStrength
from kinising_ppl.learning.priors.fixed import FixedPrior
from kinising_ppl.learning.terms.abilities import (
    Sampled,
)

METHODS = ("nuts", "gibbs", "laplace", "svi")  # of drawing from a posterior
PRIORS = ("normal", "hierarchical", "laplace", "horseshoe")
_HELD_AT_ZERO = 1e6  # the precision with which a sampler's starting fit holds the biases there


@dataclass(frozen=True)
class Prior:
    """The law of each block of `Parameters`, by the block's name."""

    n_spins: int
    n_inputs: int
    laws: dict[str, Law]

    @classmethod
    def from_scales(
        cls, design: Design, *, kind: str, coupling_strength: float, bias_scale: float, input_scale: float | None
    ) -> Prior:
        """`kind` names the law of the couplings, whose typical size is k / sqrt(N). All other weights are normal."""
        n_spins = design.n_spins
        strength = positive_number("coupling_strength", coupling_strength)
        bias_scale = real_number("bias_scale", bias_scale, 0)
        input_scale = None if input_scale is None else positive_number("input_scale", input_scale)
        precision = n_spins / strength**2
        scale = strength / math.sqrt(n_spins)
        of_couplings = {
            "normal": Normal(precision, scale=scale),
            "hierarchical": UnknownStrength(precision, median=strength),
            "laplace": Laplace(precision, scale=scale),
            "horseshoe": Horseshoe(precision, median=strength),
        }
        scales = np.zeros(0)
        for term in design.terms[2:]:
            if not isinstance(term, Sampled):
                raise InputError(f"The samplers do not know the term {term.name!r}. Use fit and its edges.")
            scales = np.append(scales, term.scales(scale, input_scale))
        laws = {
            "couplings": of_couplings[one_of("prior", kind, PRIORS)],
            "biases": Normal(bias_scale**-2, scale=bias_scale) if bias_scale else Law(_HELD_AT_ZERO),
            "input_weights": Normal(scales**-2, scale=scales),
        }
        return cls(n_spins, len(scales), laws)

    def gaussian(self, design: Design) -> FixedPrior:
        """The Gaussian that resembles this prior, under which a fit finds a sampler its start."""
        precision = Parameters(design.precision(Penalty(0.0, input_weights=0.0)))
        for name, block in precision.blocks().items():
            np.maximum(block, self.laws[name].precision, out=block)
        return FixedPrior(design, precision.matrix)

    def draw(self) -> Sites:
        """Run the Pyro program. It returns the blocks that are not held at zero, with k if it was drawn."""
        sites: Sites = {}
        for name, block in Parameters.full(self.n_spins, self.n_inputs).blocks().items():
            sites |= self.laws[name].sample(name, block.shape)
        drawn = {name: law.value(name, sites) for name, law in self.laws.items()}
        drawn["coupling_strength"] = sites.get("coupling_strength")
        return {name: value for name, value in drawn.items() if value is not None}

    def sites_at(self, parameters: Parameters) -> Sites:
        """Values of the sites that give about these parameters."""
        sites: Sites = {}
        for name, block in parameters.blocks().items():
            sites |= self.laws[name].sites_at(name, torch.from_numpy(block.copy()))
        return sites
