"""The Pyro program that the samplers run: a prior, and any family's likelihood."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyro
import torch
from pyro.distributions import LogNormal

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.tracing import Context
from kinising_ppl.inference.marginals import Site
from kinising_ppl.learning.likelihoods.abilities import (
    Imputer,
)
from kinising_ppl.learning.likelihoods.likelihood import Likelihood
from kinising_ppl.learning.optimisers.monitor import Function
from kinising_ppl.learning.priors.distributions import Sites
from kinising_ppl.learning.priors.fixed import LOG_SCALE
from kinising_ppl.learning.priors.program import Prior

_LARGEST_PARAMETER = 1e4  # only a diverging trajectory gets here
_WILDEST_RATE = 1e3  # times the fitted one. Glauber's evidence costs in proportion, so one wild step could take hours.


class _LogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, point: torch.Tensor, function: Function) -> torch.Tensor:
        value, ctx.gradient = function(point.detach().numpy())
        return torch.tensor(value, dtype=torch.float64)

    @staticmethod
    def backward(ctx: Context, upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return upstream * torch.from_numpy(ctx.gradient), None


@dataclass(frozen=True)
class Model:
    """Calling it runs the program. With an imputer, the likelihood is that of its path."""

    likelihood: Likelihood
    prior: Prior
    imputer: Imputer | None = None
    highest_rate: float = math.inf

    def around(self, point: np.ndarray) -> "Model":
        """This model, in which a trajectory diverges if its rate of updates far exceeds that of a fitted point."""
        return replace(self, highest_rate=_WILDEST_RATE * float(self.positive_sites(point).get("rate", math.inf)))

    def draw(self) -> Sites:
        """The prior's blocks and further sites, and the family's positive parameters."""
        drawn = self.prior.draw()
        for name, guess in self.likelihood.positive.items():
            drawn[name] = pyro.sample(name, LogNormal(torch.tensor(guess, dtype=torch.float64).log(), LOG_SCALE))
        return drawn

    def point_of(self, drawn: Sites) -> torch.Tensor:
        """The point that the prior drew. What is missing or masked is zero."""
        free = self.likelihood.design.free
        n = len(free)
        zeros = torch.zeros(free.shape, dtype=torch.float64)
        biases = drawn.get("biases", zeros[:, n])[:, None]
        blocks = [drawn.get("couplings", zeros[:, :n]), biases, drawn.get("input_weights", zeros[:, n + 1 :])]
        logs = [(drawn[name] / guess).log().reshape(1) for name, guess in self.likelihood.positive.items()]
        return torch.cat([(torch.cat(blocks, 1) * torch.from_numpy(free)).flatten(), *logs])

    def positive_sites(self, points: np.ndarray) -> Sites:
        logs = torch.tensor(self.likelihood.design.logs(points))
        return {name: guess * logs[..., k].exp() for k, (name, guess) in enumerate(self.likelihood.positive.items())}

    def sites_at(self, point: np.ndarray) -> Sites:
        """Values of the sites that give about this point."""
        return self.prior.sites_at(Parameters(self.likelihood.design.matrix(point))) | self.positive_sites(point)

    def __call__(self) -> None:
        drawn = self.draw()
        point = self.point_of(drawn)
        is_too_fast = "rate" in self.likelihood.positive and drawn["rate"] > self.highest_rate
        if point.abs().max() < _LARGEST_PARAMETER and not is_too_fast:
            function = (self.imputer or self.likelihood).value_and_gradient
            pyro.factor("spins", _LogLikelihood.apply(point, function) + self.likelihood.constant)
        else:  # a diverging trajectory, which NUTS must see as such and not as bad input
            pyro.factor("spins", torch.tensor(-math.inf, dtype=torch.float64))

    def replay(self, sites: Sites) -> tuple[Sites, Sites]:
        """What the prior draws at these values of its sites, and each site's log density. Masked ones do not count."""
        nodes: Mapping[str, Site] = pyro.poutine.trace(pyro.condition(self.draw, sites)).get_trace().nodes
        densities = {}
        for name, site in nodes.items():
            if site["type"] == "sample" and not pyro.poutine.util.site_is_subsample(site):
                law = site["fn"]
                while isinstance(law, torch.distributions.Independent):
                    law = law.base_dist
                terms = law.log_prob(site["value"])
                free = torch.tensor(Parameters(self.likelihood.design.free).blocks().get(name, True))
                densities[name] = (terms * free if free.shape == terms.shape else terms).sum().double()
        return nodes["_RETURN"]["value"], densities
