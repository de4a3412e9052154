"""The prior over a network: one law for each block of parameters.

A fit finds the mode of the posterior under it, and a sampler draws from that posterior. `Penalty` is how a user spells
a prior for `fit`, and the arguments of `sample_couplings` are the other spelling.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from kinising_ppl.core.checks import one_of, positive_number, real_number
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.results import Result
from kinising_ppl.learning.laws import Horseshoe, Laplace, Law, Normal, Sites, UnknownStrength

PRIORS = ("normal", "hierarchical", "laplace", "horseshoe")
_HELD_AT_ZERO = 1e6  # the precision with which a sampler's starting fit holds the biases there
DEFAULT_PENALTY = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Penalty(Result):
    """A fit maximises the total log evidence less `penalty / 2` times the sum of squares of each kind of parameter.

    A penalty is the precision of a Gaussian prior, 1 / sd^2. The random ensemble has N / k^2.

    Attributes:
        couplings: for those between different spins.
        self_couplings: by default, the same.
        biases: a hidden spin, or a unit that never changes, gets at least 0.1, as its bias could grow without end.
        input_weights: for all of them.
        kind: `"gaussian"`, or `"l1"`, which takes `penalty * sum |J|` off for the couplings and sets many to zero.

    Examples:
        >>> kp.Penalty(couplings=100.0, self_couplings=10.0)
        Penalty(couplings=100, self_couplings=10, biases=0, input_weights=1, kind='gaussian')
    """

    couplings: float = DEFAULT_PENALTY
    self_couplings: float | None = None
    biases: float = 0.0
    input_weights: float = 1.0
    kind: str = "gaussian"

    def __post_init__(self) -> None:
        one_of("The kind of penalty", self.kind, ("gaussian", "l1"))
        for name in ("couplings", "self_couplings", "biases", "input_weights"):
            if name != "self_couplings" or self.self_couplings is not None:
                object.__setattr__(self, name, real_number(f"The penalty on {name}", getattr(self, name), 0))


def as_penalty(penalty: float | Penalty | None) -> Penalty:
    """A number, a `Penalty` or None, with every default filled in."""
    given = penalty if isinstance(penalty, Penalty) else Penalty(DEFAULT_PENALTY if penalty is None else penalty)
    return replace(given, self_couplings=given.couplings) if given.self_couplings is None else given


@dataclass(frozen=True)
class Prior:
    """The law of each block of `Parameters`, by the block's name."""

    n_spins: int
    n_inputs: int
    laws: dict[str, Law]

    @classmethod
    def from_penalty(cls, n_spins: int, n_inputs: int, penalty: Penalty) -> Prior:
        """The prior of a fit."""
        penalty = as_penalty(penalty)
        weights = np.full((n_spins, n_spins), penalty.couplings)
        np.fill_diagonal(weights, penalty.self_couplings)
        laws = {
            "couplings": Law(lasso=weights) if penalty.kind == "l1" else Law(precision=weights),
            "biases": Law(precision=penalty.biases),
            "input_weights": Law(precision=penalty.input_weights),
        }
        return cls(n_spins, n_inputs, laws)

    @classmethod
    def from_scales(
        cls, n_spins: int, n_inputs: int, *, kind: str, coupling_strength: float, bias_scale: float, input_scale: float
    ) -> Prior:
        """The prior of a sampler. `kind` names the law of the couplings, whose typical size is k / sqrt(N)."""
        strength = positive_number("coupling_strength", coupling_strength)
        bias_scale = real_number("bias_scale", bias_scale, 0)
        input_scale = positive_number("input_scale", input_scale)
        precision = n_spins / strength**2
        scale = strength / math.sqrt(n_spins)
        of_couplings = {
            "normal": Normal(precision, scale=scale),
            "hierarchical": UnknownStrength(precision, median=strength),
            "laplace": Laplace(precision, scale=scale),
            "horseshoe": Horseshoe(precision, median=strength),
        }
        laws = {
            "couplings": of_couplings[one_of("prior", kind, PRIORS)],
            "biases": Normal(bias_scale**-2, scale=bias_scale) if bias_scale else Law(_HELD_AT_ZERO),
            "input_weights": Normal(input_scale**-2, scale=input_scale),
        }
        return cls(n_spins, n_inputs, laws)

    def penalties(self) -> tuple[Parameters, Parameters]:
        """The precision and the L1 weight of each parameter."""
        precision = Parameters.full(self.n_spins, self.n_inputs)
        lasso = Parameters.full(self.n_spins, self.n_inputs)
        for name in precision.blocks():
            precision.blocks()[name][:] = self.laws[name].precision
            lasso.blocks()[name][:] = self.laws[name].lasso
        return precision, lasso

    def sample(self) -> Sites:
        """The prior as a Pyro program. `blocks` turns its sites into a network's tensors."""
        sites: Sites = {}
        for name, block in Parameters.full(self.n_spins, self.n_inputs).blocks().items():
            sites |= self.laws[name].sample(name, block.shape)
        return sites

    def blocks(self, sites: Sites) -> dict[str, torch.Tensor]:
        """The blocks that are not held at zero, from sites that may have batch axes."""
        values = {name: law.value(name, sites) for name, law in self.laws.items()}
        return {name: value for name, value in values.items() if value is not None}

    def sites_at(self, parameters: Parameters) -> Sites:
        """Values of the sites that give about these parameters."""
        sites: Sites = {}
        for name, block in parameters.blocks().items():
            sites |= self.laws[name].sites_at(name, torch.from_numpy(block.copy()))
        return sites
