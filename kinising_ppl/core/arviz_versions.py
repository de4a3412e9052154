"""The one place that knows how ArviZ 0.23 and 1.x differ."""

import warnings
from collections.abc import Mapping
from importlib.metadata import version
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

ArviZData: TypeAlias = Any  # an `InferenceData` on ArviZ 0.23, and an `xarray.DataTree` on 1.x


def has_inference_data() -> bool:
    """Before 1.0, ArviZ has a container of its own, and some of its functions refuse a `DataTree`."""
    return version("arviz").startswith("0.")


def _arviz() -> ModuleType:
    with warnings.catch_warnings():  # 0.23 announces 1.0 when it is imported, which is no news of ours
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def to_arviz(groups: Mapping[str, xr.Dataset], attributes: Mapping[str, object]) -> ArviZData:
    """Groups such as `posterior` in the container that the installed ArviZ takes."""
    if has_inference_data():
        return _arviz().InferenceData(attrs=attributes, warn_on_custom_groups=False, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def groups_of(container: ArviZData) -> dict[str, xr.Dataset] | None:
    """The groups of either kind of container, or None if it is neither."""
    if isinstance(container, xr.DataTree):
        return {name: child.to_dataset() for name, child in container.children.items()}
    if type(container).__name__ == "InferenceData":
        return {name: container[name] for name in container.groups()}
    return None


def largest_r_hat(draws: np.ndarray) -> float:
    """ArviZ's rank-normalised split R-hat of `(chain, draw, parameter)`, at the worst parameter.

    ArviZ needs two chains, so a single one is halved. A parameter that never moved counts as infinite.
    """
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = np.stack([draws[0, :half], draws[0, -half:]])
    if draws.shape[1] < 4:
        return np.inf
    with np.errstate(all="ignore"):
        found = _arviz().rhat(xr.Dataset({"draws": (("chain", "draw", "parameter"), draws)}))
    return float(np.nan_to_num(found["draws"].values, nan=np.inf, posinf=np.inf).max())
