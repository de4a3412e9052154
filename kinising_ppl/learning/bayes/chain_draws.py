"""Draws of a `SpinChain`'s parameters, with what ArviZ needs to check them."""

from collections.abc import Mapping

import torch
import xarray as xr

from kinising_ppl.core import arviz_versions
from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.checks import Numbers, real_tensor
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.pyro_scope import pyro_scope
from kinising_ppl.core.seeds import seed_attribute
from kinising_ppl.inference.parallel.spin_chain import SpinChain
from kinising_ppl.learning.bayes import reporting
from kinising_ppl.learning.bayes.draws import labelled
from kinising_ppl.learning.bayes.judging import judge_chains


def chains_and_draws(batch: tuple[int, ...]) -> tuple[int, int]:
    """From the first batch axes. `Predictive` leaves an axis of size 1 for a plate after the draws of one chain."""
    return (1, batch[0]) if batch[1:2] in ((), (1,)) else (batch[0], batch[1])


@torch.no_grad()
def draws_of_a_chain(chain: SpinChain, readings: Numbers, others: Mapping[str, Numbers], seed: int) -> ArviZData:
    """See `to_arviz`."""
    values = torch.as_tensor(readings)
    n_event_axes = len(chain.event_shape)
    values = values[None] if values.ndim == n_event_axes else values
    batch, n = tuple(chain.batch_shape), chain.n_spins
    if values.ndim != n_event_axes + 1 or len(batch) != 3:
        raise InputError(
            f"The chain's batch axes must be (chain, draw, 1) or (chain, draw, trial), and the readings (trial, time, "
            f"...), but got {batch} and {tuple(values.shape)}. Index each parameter's draws with [:, :, None]."
        )
    shape = chains_and_draws(batch)
    log_likelihood = chain.log_prob(values).reshape(*shape, len(values))
    couplings = chain.couplings.expand(*batch[:2], -1, n, n)
    name = "couplings" if couplings.shape[2] == 1 else "couplings_of_trials"
    draws = {name: couplings.reshape(*shape, *couplings.shape[2:]).squeeze(2)}
    for name, sites in others.items():
        tensor = real_tensor(name, sites)
        if name in draws or tuple(tensor.shape[:2]) != batch[:2]:
            raise InputError(f"{name} in others needs a name of its own and the batch axes {batch[:2]} first.")
        draws[name] = tensor.reshape(*shape, *tensor.shape[2:])
    draws = {name: each.detach().double() for name, each in draws.items()}
    whole = SpinChain(chain.couplings, chain.drive, chain.emission, values.shape[1])
    with pyro_scope(seed, "predictive"):
        simulated = whole.expand((*batch[:2], len(values))).sample().reshape(*shape, *values.shape)
    axes = ("chain", "draw", "trial", "time", *(f"reading_{k}" for k in range(n_event_axes - 1)))
    groups = {
        "posterior": labelled(draws, [str(spin) for spin in range(n)]),
        "log_likelihood": xr.Dataset({"readings": (axes[:3], log_likelihood.double().numpy())}),
        "posterior_predictive": xr.Dataset({"readings": (axes, simulated.numpy())}),
        "observed_data": xr.Dataset({"readings": (axes[2:], values.numpy())}),
    }
    groups = {
        name: each.assign_coords({axis: range(each.sizes[axis]) for axis in axes if axis in each.dims})
        for name, each in groups.items()
    }
    r_hat, problems = judge_chains(draws, 0, has_hidden=True)
    for problem in problems:
        warn(problem)
    attributes = {"method": "own", "r_hat": r_hat, **reporting.verdict_on(problems), "seed": seed_attribute(seed)}
    return arviz_versions.to_arviz(groups, attributes)
