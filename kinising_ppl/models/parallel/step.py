"""One row of the Pyro program, from which a user can write their own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyro
import torch

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import untraced
from kinising_ppl.models import handlers
from kinising_ppl.models.network import shape_of
from kinising_ppl.models.parallel.spin import JointSpins, NumberedSpins, Spin, spin_states


def spin_site(name: str, field: torch.Tensor, observed: torch.Tensor | None = None) -> torch.Tensor:
    """Sample one enumerable spin in a field, holding it to `observed` in the trials where that is not NaN.

    Examples:
        >>> kp.models.spin_site("spin", torch.tensor(50.0)).item()
        1.0
    """
    spin = pyro.sample(name, Spin(logits=2 * field), infer={"enumerate": "parallel"})
    if observed is not None and _may_show_something(observed):
        pyro.factor(f"{name}_clamp", torch.where(spin == -observed, -math.inf, 0.0).to(field.dtype))
    return spin


def _joint_site(name: str, fields: torch.Tensor, observed: torch.Tensor | None) -> torch.Tensor:
    """`spin_site` for a vector of spins."""
    law = JointSpins(2 * fields)
    if handlers.infers_discrete(name):
        number = pyro.sample(name, NumberedSpins.of(law), infer={"enumerate": "parallel"})
        spins = spin_states(fields.shape[-1], fields.dtype)[number]
    else:
        spins = pyro.sample(name, law, infer={"enumerate": "parallel"})
    if observed is not None and _may_show_something(observed):
        contradicted = (spins == -observed).any(-1)
        pyro.factor(f"{name}_clamp", torch.where(contradicted, -math.inf, 0.0).to(fields.dtype))
    return spins


def _may_show_something(observed: torch.Tensor) -> bool:
    """A trace may be run again on data with fewer gaps."""
    return torch.jit.is_tracing() or not observed.isnan().all()


def _join_row(parts: list[torch.Tensor], columns: list[int], dtype: torch.dtype) -> torch.Tensor:
    """One row of all N spins, from vectors that hold the given columns, broadcast over the enumerated values."""
    leading = torch.broadcast_tensors(*(part[..., :1] for part in parts))[0]
    widened = [part.to(dtype).expand(*leading.shape[:-1], -1) for part in parts]
    return torch.cat(widened, -1)[..., np.argsort(columns).tolist()]


def _singled_out(t: int, i: int, field: torch.Tensor, observed: torch.Tensor | None) -> torch.Tensor | None:
    """Spin i of row t, if `pyro.do` or `pyro.condition` names it. An intervention cuts it off from its parents."""
    for name in (f"seen_{t}_{i}", f"hidden_{t}_{i}"):
        if (value := handlers.intervention(name)) is not None:
            if not (value.abs() == 1).all():
                raise InputError(f"pyro.do must set {name} to -1 or +1, but got {value}.")
            return value.expand(torch.broadcast_shapes(value.shape, handlers.plate_shape()))
        if handlers.is_conditioned(name):
            return spin_site(name, field[..., i], None if observed is None else observed[..., i])
    return None


def kinetic_step(
    t: int,
    previous: torch.Tensor | None,
    couplings: torch.Tensor,
    drive: torch.Tensor | float = 0.0,
    observed: torch.Tensor | None = None,
    *,
    seen: Sequence[int] | None = None,
    joint: bool = False,
) -> torch.Tensor:
    """Sample row t of the spins in the field `couplings @ previous + drive`, and return it as `(..., N)`.

    Call it within `for t in pyro.markov(...)`, and hang your own sites on the row there. The sites are those of
    `kinetic_ising`, in the type of the couplings.

    Args:
        t: it names the sites.
        previous: the row before, or None for the first row, which is uniform.
        couplings: `(..., N, N)`, `(target, source)`.
        drive: `(..., N)`, the biases and anything else that adds to the field.
        observed: `(..., N)`, with NaN where a spin is unseen. Without it, all spins are hidden.
        seen: the spins of the site `seen_{t}`. By default they are those that `observed` shows in every trial.
        joint: whether the hidden spins are one site.

    Examples:
        >>> def model(counts):
        ...     row = None
        ...     for t in pyro.markov(range(len(counts))):
        ...         row = kp.models.kinetic_step(t, row, torch.eye(2, dtype=torch.float64))
        ...         pyro.sample(f"count_{t}", pyro.distributions.Poisson(row[..., 0].exp()), obs=counts[t])
        >>> round(kp.enumerate_marginals(model, torch.tensor([4.0, 0.0])).mean["hidden_0_0"].item(), 2)
        0.97
    """
    n = shape_of(couplings)[-1]
    if observed is not None and shape_of(observed)[-1:] != (n,):
        raise InputError(f"observed must have all {n} spins, with NaN for hidden ones, but is {shape_of(observed)}.")
    if previous is None:
        field = torch.zeros_like(couplings[..., 0] + drive)
    else:
        field = (previous[..., None, :] @ couplings.mT)[..., 0, :] + drive
    if seen is None:
        with untraced():
            seen = [] if observed is None else np.flatnonzero(~observed.isnan().reshape(-1, n).any(0).numpy()).tolist()
    singled_out = {i: spin for i in range(n) if (spin := _singled_out(t, i, field, observed)) is not None}
    shown = [i for i in seen if i not in singled_out]
    unseen = [i for i in range(n) if i not in shown and i not in singled_out]

    def values(columns: int | list[int]) -> torch.Tensor | None:
        return None if observed is None else observed[..., columns].to(field.dtype)

    parts = [spin[..., None] for spin in singled_out.values()]
    if shown:
        parts.append(pyro.sample(f"seen_{t}", Spin(logits=2 * field[..., shown]).to_event(1), obs=values(shown)))
    if unseen and joint:
        parts.append(_joint_site(f"hidden_{t}", field[..., unseen], values(unseen)))
    else:
        parts += [spin_site(f"hidden_{t}_{i}", field[..., i], values(i))[..., None] for i in unseen]
    return _join_row(parts, [*singled_out, *shown, *unseen], field.dtype)
