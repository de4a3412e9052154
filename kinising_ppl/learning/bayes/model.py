"""The Pyro program that the samplers run: a prior, and an objective as its likelihood."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyro
import torch

from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.tracing import Context
from kinising_ppl.inference.marginals import Site
from kinising_ppl.learning.laws import Sites
from kinising_ppl.learning.objectives.protocols import SmoothObjective
from kinising_ppl.learning.task import Task

_LARGEST_PARAMETER = 1e4  # only a diverging trajectory gets here


class _LogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, matrix: torch.Tensor, objective: SmoothObjective) -> torch.Tensor:
        value, ctx.gradient = objective.value_and_gradient(Parameters(matrix.detach().numpy()))
        return torch.tensor(value, dtype=torch.float64)

    @staticmethod
    def backward(ctx: Context, upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return upstream * torch.from_numpy(ctx.gradient.matrix), None


def matrix_of(task: Task, drawn: Sites) -> torch.Tensor:
    """`Parameters.matrix` from the blocks that a prior drew. What is missing or masked is zero."""
    n = task.n_spins
    zeros = torch.zeros(task.free.matrix.shape, dtype=torch.float64)
    biases = drawn.get("biases", zeros[:, n])[:, None]
    blocks = [drawn.get("couplings", zeros[:, :n]), biases, drawn.get("input_weights", zeros[:, n + 1 :])]
    return torch.cat(blocks, 1) * torch.from_numpy(task.free.matrix)


@dataclass(frozen=True)
class Model:
    """Calling it runs the program."""

    task: Task
    objective: SmoothObjective

    @cached_property
    def _first_rows(self) -> float:
        return float(self.task.blank.first_row_log_probability().sum())

    def __call__(self) -> None:
        matrix = matrix_of(self.task, self.task.prior.draw())
        if matrix.abs().max() < _LARGEST_PARAMETER:
            pyro.factor("spins", _LogLikelihood.apply(matrix, self.objective) + self._first_rows)
        else:  # a diverging trajectory, which NUTS must see as such and not as bad input
            pyro.factor("spins", torch.tensor(-math.inf, dtype=torch.float64))


def replay(task: Task, sites: Sites) -> tuple[Sites, Sites]:
    """What the prior draws at these values of its sites, and each site's log density. Masked entries do not count."""
    nodes: Mapping[str, Site] = pyro.poutine.trace(pyro.condition(task.prior.draw, sites)).get_trace().nodes
    densities = {}
    for name, site in nodes.items():
        if site["type"] == "sample" and not pyro.poutine.util.site_is_subsample(site):
            law = site["fn"]
            while isinstance(law, torch.distributions.Independent):
                law = law.base_dist
            terms = law.log_prob(site["value"])
            free = task.free.blocks().get(name, np.ones(()))
            densities[name] = (terms * torch.from_numpy(free) if free.shape == terms.shape else terms).sum().double()
    return nodes["_RETURN"]["value"], densities
