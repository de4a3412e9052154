"""Priors over a network, as Pyro programs."""

import math
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import torch

from kinising_ppl.core.checks import one_of, positive_number, real_number

PRIORS = ("normal", "hierarchical", "laplace", "horseshoe")


@dataclass(frozen=True)
class Prior:
    """With s = k / sqrt(N), each coupling is:

    - `normal`: Normal(0, s), the paper's ensemble.
    - `hierarchical`: the same, with log k itself Normal(log `coupling_strength`, 1).
    - `laplace`: Laplace, with standard deviation s.
    - `horseshoe`: Normal(0, s times a half-Cauchy of its own), with k as in `hierarchical`; a soft cap of 3 on that
      scale keeps the tails within a sampler's reach (Piironen and Vehtari, 2017).

    Biases and input weights are Normal(0, their scale). A scale of 0 holds the biases at zero.
    """

    kind: str
    n_spins: int
    n_inputs: int
    coupling_strength: float
    bias_scale: float
    input_scale: float

    def __post_init__(self) -> None:
        one_of("prior", self.kind, PRIORS)
        positive_number("coupling_strength", self.coupling_strength)
        real_number("bias_scale", self.bias_scale, 0)
        positive_number("input_scale", self.input_scale)

    def __call__(self) -> dict[str, torch.Tensor]:
        """Draw every site. `network_tensors` turns them into a network."""
        n, one, sites = self.n_spins, torch.ones((), dtype=torch.float64), {}

        def draw(name: str, distribution: dist.TorchDistribution, *shape: int) -> None:
            sites[name] = pyro.sample(name, distribution.expand(shape).to_event(len(shape)))

        if self.kind in ("hierarchical", "horseshoe"):
            draw("coupling_strength", dist.LogNormal(one * math.log(self.coupling_strength), one))
        scale = sites.get("coupling_strength", one * self.coupling_strength) / math.sqrt(n)
        if self.kind == "horseshoe":
            draw("local_scales", dist.HalfCauchy(one), n, n)
            draw("unit_couplings", dist.Normal(0 * one, one), n, n)
        else:
            draw(
                "couplings",
                dist.Laplace(0 * one, scale / math.sqrt(2)) if self.kind == "laplace" else dist.Normal(0 * one, scale),
                n,
                n,
            )
        if self.bias_scale:
            draw("biases", dist.Normal(0 * one, self.bias_scale), n)
        if self.n_inputs:
            draw("input_weights", dist.Normal(0 * one, self.input_scale), n, self.n_inputs)
        return sites

    def network_tensors(self, sites: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        """The arguments of `KineticIsing`, from sites that may have batch axes."""
        tensors = {name: value for name, value in sites.items() if name in ("couplings", "biases", "input_weights")}
        if self.kind == "horseshoe":
            scales = sites["local_scales"] * sites["coupling_strength"][..., None, None] / math.sqrt(self.n_spins)
            tensors["couplings"] = sites["unit_couplings"] * (scales**-2 + 3.0**-2).rsqrt()
        return tensors

    def sites_at(
        self, couplings: torch.Tensor, biases: torch.Tensor, input_weights: torch.Tensor | None
    ) -> dict[str, torch.Tensor]:
        """Values of the sites that give about this network."""
        strength = (couplings.square().sum() / self.n_spins).sqrt().clamp(min=0.1)
        scales = couplings.abs() + 0.05
        values = {
            "coupling_strength": strength,
            "local_scales": scales * math.sqrt(self.n_spins) / strength,
            "unit_couplings": couplings / scales,
            "couplings": couplings,
            "biases": biases,
        }
        return values if input_weights is None else {**values, "input_weights": input_weights}
