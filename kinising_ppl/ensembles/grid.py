"""The points of a sweep. An axis belongs to the ensemble, to a user's `network=`, or to the method."""

import inspect
import itertools
import math
from collections.abc import Collection, Mapping, Sized
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kinising_ppl.core.checks import listing, real_number, require_memory, whole_number
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.ensembles.design import USUAL_STRENGTH
from kinising_ppl.ensembles.own_design import OwnDesign, arguments_of
from kinising_ppl.inference.custom import name_of
from kinising_ppl.inference.dispatch import Method, MethodOptions
from kinising_ppl.inference.engines import engine_named

DEFAULTS: dict[str, Any] = {
    "n_observed": 32,
    "n_hidden": 8,
    "coupling_strength": USUAL_STRENGTH,
    "symmetry": 0.0,
    "n_steps": 20,
}
FURTHER_AXES = ("bias", "self_coupling", "duration", "step", "assumed_strength", "correlation", "in_degree")
FRACTION = "observed_fraction"
_THROUGH_THE_NETWORK = ("coupling_strength", "symmetry")  # these act only if a user's function takes them
_BYTES_FOR_A_POINT = 5000  # its design, its job and its theory
_NEAR_ENOUGH = 0.005  # in lambda


class Point(NamedTuple):
    """An ensemble, and the options with which the method runs on it."""

    design: OwnDesign
    options: MethodOptions


def options_of(method: Method) -> list[str]:
    """Those that it names."""
    if callable(method):
        return [name for name in list(inspect.signature(method).parameters)[2:] if name != "seed"]
    return list(engine_named(method).options)


def checked_axes(
    grid: object, fixed: Collection[str], n_samples: int, network: object, method: Method
) -> dict[str, list[Any]]:
    """The grid's lists of values. An axis that would change nothing is refused."""
    offered, own = arguments_of(network)
    known = [*DEFAULTS, *FURTHER_AXES, FRACTION, *own, *options_of(method)]
    if not isinstance(grid, Mapping) or not grid or not set(grid) <= set(known):
        raise InputError(f"grid must map some of {listing(known, 30)} to lists of values, but got {grid!r}.")
    n_points = math.prod(len(values) for values in grid.values() if isinstance(values, Sized) and np.iterable(values))
    job = f"A sweep over {n_points:.3g} points"
    require_memory(n_points * (_BYTES_FOR_A_POINT + 50.0 * n_samples), job, "Use fewer points or samples.")
    for name, values in grid.items():
        if name in fixed or (name == FRACTION and "n_observed" in (*fixed, *grid)):
            raise InputError(
                f"{name} is both in the grid and fixed{' by n_observed' * (name == FRACTION)}. Give it once."
            )
        if np.ndim(values) != 1 or len(set(np.asarray(values).tolist())) != max(len(values), 1):
            raise InputError(f"The grid's {name} must be a list of distinct values, but got {values!r}.")
        if callable(network) and name in _THROUGH_THE_NETWORK and name not in offered and len(values) > 1:
            raise InputError(
                f"{name_of(network)} does not take {name}, so every value of it would give the same networks. Give the "
                "function a parameter of that name, or sweep over one that it has."
            )
    return {name: np.asarray(values).tolist() for name, values in grid.items()}


def _sizes(fraction: float, n_hidden: int, n_spins: int | None) -> dict[str, int]:
    """The whole numbers of spins that come nearest to a lambda."""
    if real_number(FRACTION, fraction, 0, 1) == 1:
        raise InputError(f"An ensemble needs a hidden spin, so {FRACTION} must be below 1.")
    if n_spins is None:
        n_observed = round(n_hidden * fraction / (1 - fraction))
    else:
        n_observed = round(whole_number("n_spins", n_spins, 1) * fraction)
        n_hidden = n_spins - n_observed
    if abs((realised := n_observed / (n_observed + n_hidden)) - fraction) > _NEAR_ENOUGH:
        warn(f"Whole numbers of spins give the {FRACTION} {realised:.3g} in place of {fraction:g}.", UserWarning)
    return {"n_observed": n_observed, "n_hidden": n_hidden}


def points_of(
    axes: dict[str, list[Any]], of_the_ensemble: dict[str, Any], others: dict[str, Any], method: Method, seed: int
) -> list[Point]:
    """In the order of the grid. The `others` are fixed values for a user's network, for the method, and `n_spins`."""
    network = of_the_ensemble.get("network")
    own = arguments_of(network)[1]
    of_the_method = options_of(method)
    claimed = {"assumed_strength", "correlation", "in_degree"} & {
        *own,
        *of_the_method,
    }  # a user's function keeps its own names
    of_the_design = [name for name in axes if name in (*DEFAULTS, *FURTHER_AXES) and name not in claimed]
    points = []
    for values in itertools.product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        settings = of_the_ensemble | {name: point.pop(name) for name in of_the_design}
        rest = others | point
        if FRACTION in axes:
            settings |= _sizes(rest.pop(FRACTION), settings["n_hidden"], rest.pop("n_spins", None))
        if callable(network) and (bound := {name: rest[name] for name in own if name in rest}):
            settings["network"] = partial(network, **bound)
        options = {name: value for name, value in rest.items() if name in of_the_method or name not in own}
        points.append(Point(OwnDesign(**settings, seed=seed), options))
    return points


def coordinates(axes: dict[str, list[Any]], points: list[Point]) -> dict[str, list[Any]]:
    """The axes, with the values that the ensembles really have."""
    found = dict(axes)
    for name in axes.keys() & {*DEFAULTS, *FURTHER_AXES, FRACTION}:
        if name in ("assumed_strength", "correlation", "in_degree"):
            continue  # they may be a user's own
        found[name] = list(dict.fromkeys(getattr(point.design, name) for point in points))
        if len(found[name]) != len(axes[name]):
            raise InputError(f"Whole numbers of spins cannot give each point of the grid its {name}. Use more spins.")
    return found
