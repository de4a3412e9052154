"""Exact marginals of any enumerable Pyro program, at the cost of one evaluation of its evidence.

Each latent site gets a factor `tilt[value]` with a zero tilt. The derivative of the log evidence in `tilt[v]` is then
P(site = v | data), and backpropagation through Pyro's variable elimination is the backward pass.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, TypeAlias

import pyro
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import prune_subsample_sites, site_is_subsample

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.results import Result
from kinising_ppl.core.tracing import refuse_transforms
from kinising_ppl.inference.elimination import IMPOSSIBLE, OrderedTraceEnum

_MOST_AXES = 64

Site: TypeAlias = Any  # Pyro's record of one site: a dict whose keys depend on the handlers around it


@dataclass(frozen=True, repr=False, eq=False)
class Marginals(Result):
    """The posterior of each latent site of a Pyro program, by the site's name.

    Attributes:
        probabilities: P(site = value | data), `(*plates, value)`, in the order of `support`.
        mean: E[site | data], `(*plates, *event)`.
        support: the values of each site, `(value, *event)`.
        log_evidence: log P(data), summed over plates.

    Examples:
        >>> network = kp.KineticIsing.random(2, n_hidden=1, seed=0)
        >>> kp.enumerate_marginals(kp.models.kinetic_ising, network, [[1]]).support["hidden_0_1"].tolist()
        [-1.0, 1.0]
    """

    probabilities: dict[str, torch.Tensor]
    mean: dict[str, torch.Tensor]
    support: dict[str, torch.Tensor]
    log_evidence: torch.Tensor

    _axes: ClassVar = dict.fromkeys(("probabilities", "mean", "support"), ("entry",))


class _Tilt(Messenger):
    """Follow each latent site with its tilt."""

    def __init__(self) -> None:
        super().__init__()
        self.tilts: dict[str, torch.Tensor] = {}
        self.supports: dict[str, torch.Tensor] = {}
        self.deepest_axis = 0

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            return
        _check_site(site)
        if not site["is_observed"]:
            site["infer"] = {**site["infer"], "enumerate": "parallel", "expand": False, "num_samples": None}

    def _pyro_post_sample(self, site: Site) -> None:
        if site_is_subsample(site) or site["is_observed"]:
            return
        name = site["name"]
        distribution = site["fn"]
        support = distribution.enumerate_support(expand=False).reshape(-1, *distribution.event_shape)
        sizes = {frame.dim: frame.size for frame in site["cond_indep_stack"] if frame.vectorized}
        plates = [sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0)]
        tilt = torch.zeros(len(support), *plates, dtype=torch.float64, requires_grad=True)
        self.tilts[name] = tilt
        self.supports[name] = support.to(torch.float64)
        self.deepest_axis = max(self.deepest_axis, -site["infer"]["_enumerate_dim"])
        between = [1] * (-site["infer"]["_enumerate_dim"] - 1 - len(plates))
        pyro.factor(f"{name}__tilt", tilt.reshape(len(support), *between, *plates))


def _check_site(site: Site) -> None:
    name = site["name"]
    for frame in site["cond_indep_stack"]:
        if frame.full_size not in (None, frame.size):
            raise InputError(f"Site {name!r} is in the subsampled plate {frame.name!r}. Exact marginals need all data.")
    if (torch.as_tensor(site["scale"]) != 1).any():
        raise InputError(f"Site {name!r} is scaled, so the program is no probability. Remove poutine.scale.")
    if site["is_observed"]:
        return
    if not getattr(site["fn"], "has_enumerate_support", False):
        raise InputError(
            f"The latent site {name!r} ({type(site['fn']).__name__}) cannot be enumerated. Give it a value with "
            "pyro.condition, or, if it is a vector of discrete values, make one site of each."
        )
    if site["mask"] is not None and not torch.as_tensor(site["mask"]).all():
        raise InputError(
            f"The latent site {name!r} is masked, which leaves it no marginal. Mask the observations only."
        )


def _plate_nesting(program: Callable[[], object]) -> int:
    sites = prune_subsample_sites(poutine.trace(program).get_trace()).nodes.values()
    return max((-frame.dim for site in sites for frame in site.get("cond_indep_stack", ()) if frame.dim), default=0)


def enumerate_marginals(model: Callable[..., object], /, *args: object, **kwargs: object) -> Marginals:
    """Exact marginals and evidence of `model(*args, **kwargs)`, whose latent sites must all be enumerable.

    Under `pyro.markov` the cost is linear in the number of steps. A latent site that cannot be enumerated or is
    masked, scaling and subsampling are refused by the site's name.

    Examples:
        >>> def copy():
        ...     cause = pyro.sample("cause", kp.models.Spin(probs=0.5))
        ...     pyro.sample("effect", kp.models.Spin(logits=2 * cause), obs=torch.tensor(1.0))
        >>> round(kp.enumerate_marginals(copy).mean["cause"].item(), 4)  # tanh(1)
        0.7616
    """
    return marginals_of(partial(model, *args, **kwargs))


def marginals_of(program: Callable[[], object], plate_nesting: int | None = None, validate: bool = True) -> Marginals:
    """`enumerate_marginals`. For a program of our own, we know how deeply its plates nest and need not validate it."""
    refuse_transforms("enumerate_marginals")
    tilt = _Tilt()
    with pyro_scope(0, "enumeration"), nullcontext() if validate else pyro.validation_enabled(False):
        if plate_nesting is None:
            plate_nesting = _plate_nesting(program)
        elbo = OrderedTraceEnum(max_plate_nesting=plate_nesting, strict_enumeration_warning=False)
        try:
            evidence = -elbo.differentiable_loss(tilt(config_enumerate(lambda: program())), lambda: None)
        except ValueError as error:
            if "Invalid tensor shape" not in str(error):
                raise
            raise InputError(
                "A site depends on a spin whose row Pyro has already left behind, or on an axis without a plate. Write "
                "the loop over time with kp.models.kinetic_step, and sample each row's own sites within it."
            ) from error
        except RuntimeError as error:
            if tilt.deepest_axis < _MOST_AXES - 4:  # a site's own event may take a few
                raise
            raise InputError(
                f"Each enumerated site takes an axis, and torch has only {_MOST_AXES}. Write the loop over time as "
                "`for t in pyro.markov(range(...))`, so that the axes are used again."
            ) from error
        if not evidence > IMPOSSIBLE / 2:
            raise InputError("The data is impossible under this program, or a site's probability is NaN.")
        gradients = torch.autograd.grad(evidence, list(tilt.tilts.values())) if tilt.tilts else ()
    probabilities = {name: gradient.movedim(0, -1) for name, gradient in zip(tilt.tilts, gradients, strict=True)}
    mean = {name: torch.tensordot(table, tilt.supports[name], 1) for name, table in probabilities.items()}
    return Marginals(probabilities, mean, tilt.supports, evidence.detach())
