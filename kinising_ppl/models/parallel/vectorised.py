"""What it takes for a distribution built from a network to work under Pyro's own tools."""

from typing import NamedTuple, cast

import torch
from pyro.ops.provenance import get_provenance, track_provenance
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.runtime import _PYRO_STACK

_PLATE_OF_DRAWS = "_num_predictive_samples"


class Draws(NamedTuple):
    """The axis along which `Predictive` runs given draws at once, and their values."""

    size: int
    n_batch_axes: int
    values: list[torch.Tensor]


def given_draws() -> Draws | None:
    """The draws that `Predictive(parallel=True)` or `az.from_pyro` is running now, if any.

    Pyro leaves room for the plates only in draws of scalars. So couplings come as `(draw, N, N)`, and their first axis
    would be taken for that of the trials.
    """
    plates = [one for one in _PYRO_STACK if isinstance(one, PlateMessenger) and one.name == _PLATE_OF_DRAWS]
    given = [one.data for one in _PYRO_STACK if isinstance(one, ConditionMessenger) and isinstance(one.data, dict)]
    values = [value for data in given for value in data.values()]
    return Draws(plates[-1].size, -cast(int, plates[-1].dim), values) if plates and values else None


def on_the_axis_of_draws(tensor: torch.Tensor, n_event_axes: int, draws: Draws) -> torch.Tensor:
    """Move a first axis of the draws' size out to their plate."""
    n_missing = draws.n_batch_axes + n_event_axes - tensor.ndim
    if tensor.ndim == n_event_axes or n_missing <= 0 or len(tensor) != draws.size:
        return tensor
    return tensor.reshape(draws.size, *[1] * n_missing, *tensor.shape[1:])


def with_provenance(result: torch.Tensor, *sources: object) -> torch.Tensor:
    """Tell `pyro.render_model` which sites a result depends on. Compiled code loses that."""
    provenance = get_provenance(list(sources))
    return track_provenance(result, provenance) if provenance else result
