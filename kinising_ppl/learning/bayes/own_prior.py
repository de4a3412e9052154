"""A prior that the user wrote as a Pyro program."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyro
import torch
from pyro.infer.autoguide import init_to_median
from pyro.infer.mcmc.util import initialize_model

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.parameters import Parameters
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.inference.marginals import Site
from kinising_ppl.learning.priors.distributions import Law, Sites
from kinising_ppl.learning.priors.program import Prior
from kinising_ppl.models.parallel.network import KineticIsing

PriorFunction = Callable[..., object]
_DRAWS_FOR_THE_SCALE = 50
_START_SPREAD = 0.03  # how near to a fit's parameters the sites are brought


@dataclass(frozen=True)
class OwnPrior(Prior):
    """The blocks that `function` returns are its own, and the others keep their `laws`.

    A point holds each input's weights times its entry of `input_sizes`.
    """

    function: PriorFunction
    input_sizes: np.ndarray

    @property
    def n_lagged(self) -> int:
        """The weights that lie between the biases and those of the inputs."""
        return self.n_inputs - len(self.input_sizes)

    @classmethod
    def around(cls, default: Prior, function: PriorFunction, input_sizes: np.ndarray) -> OwnPrior:
        """The function's blocks get a Gaussian penalty of their typical size, under which a fit finds a start."""
        prior = cls(default.n_spins, default.n_inputs, default.laws, function, input_sizes)
        with pyro_scope(0, "scale of a prior"), torch.no_grad():
            draws = [prior._own_blocks() for _ in range(_DRAWS_FOR_THE_SCALE)]
        laws = dict(default.laws)
        for name in set(draws[0]) & {"couplings", "biases"}:
            sizes = torch.stack([draw[name] for draw in draws]).abs().numpy()
            laws[name] = Law(precision=np.clip(np.quantile(sizes, 0.68), 0.05, 10) ** -2)
        return replace(prior, laws=laws)

    def _own_blocks(self) -> Sites:
        """Call the function, with N if it needs an argument."""
        parameters = inspect.signature(self.function).parameters.values()
        needs_size = any(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)
        value = self.function(self.n_spins) if needs_size else self.function()
        n = self.n_spins
        shapes = {"couplings": (n, n), "biases": (n,), "input_weights": (n, self.n_inputs - self.n_lagged)}
        if isinstance(value, pyro.distributions.TorchDistribution | torch.distributions.Distribution):
            law = value.expand((n, n)[: 2 - len(value.event_shape)])
            value = pyro.sample("couplings", pyro.distributions.Independent(law, len(law.batch_shape)))
        if isinstance(value, KineticIsing):
            value = {name: block for name in shapes if (block := getattr(value, name)) is not None}
        blocks = dict(value) if isinstance(value, Mapping) else {"couplings": value}
        for name, block in blocks.items():
            if not isinstance(block, torch.Tensor) or block.shape != shapes.get(name):
                found = f"shape {tuple(block.shape)}" if isinstance(block, torch.Tensor) else f"{block!r:.40}"
                raise InputError(
                    f"A prior function must return couplings of shape {(n, n)}, hidden spins included, or a dict of "
                    f"tensors with shapes among {shapes}. For {name}, it gave {found}."
                )
        return {name: torch.as_tensor(block).double() for name, block in blocks.items()}

    def draw(self) -> Sites:
        """The blocks, and the function's other sites under their own names."""
        with pyro.poutine.trace() as tracer:
            returned = self._own_blocks()
        nodes: Mapping[str, Site] = tracer.trace.nodes
        latent = {
            name: site["value"]
            for name, site in nodes.items()
            if site["type"] == "sample" and not pyro.poutine.util.site_is_subsample(site) and site["value"].numel()
        }
        others: Sites = {}
        for name, block in Parameters.full(self.n_spins, self.n_inputs).blocks().items():
            if name not in returned or (name == "input_weights" and self.n_lagged):
                label = f"default_{name}" if name in latent else name
                law = self.laws[name]
                if (value := law.value(label, law.sample(label, block.shape))) is not None:
                    others[name] = value
        if "input_weights" in returned:
            of_inputs = returned["input_weights"] * torch.from_numpy(self.input_sizes)
            lagged = others.get("input_weights", of_inputs)[:, : self.n_lagged]
            returned["input_weights"] = torch.cat([lagged, of_inputs], 1)
        return latent | others | returned

    def sites_at(self, parameters: Parameters) -> Sites:
        """The likeliest sites whose blocks are near these parameters."""

        def near_the_fit() -> None:
            drawn = self.draw()
            for name, block in parameters.blocks().items():
                if name in drawn:
                    gaps = (drawn[name] - torch.from_numpy(block)) / _START_SPREAD
                    pyro.factor(f"start of {name}", -gaps.square().sum() / 2)

        with pyro_scope(0, "start of a prior"):
            points, potential, transforms, trace = initialize_model(near_the_fit, init_strategy=init_to_median)
            if any(site["fn"].has_enumerate_support for site in map(trace.nodes.get, trace.stochastic_nodes)):
                raise InputError("A prior function must not draw discrete values. Sum them out, as with pyro.factor.")
            points = {name: value.double().clone().requires_grad_() for name, value in points.items()}
            optimiser = torch.optim.Adam(points.values(), lr=0.05)
            for _ in range(200):
                optimiser.zero_grad()
                potential(points).backward()
                optimiser.step()
        return {name: transforms[name].inv(value.detach()) for name, value in points.items()}
