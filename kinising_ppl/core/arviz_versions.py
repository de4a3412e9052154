"""The one place that knows how ArviZ 0.23 and 1.x differ."""

from importlib.metadata import version
from typing import Any

import xarray as xr


def has_inference_data() -> bool:
    """Before 1.0, ArviZ has a container of its own, and some of its functions refuse a `DataTree`."""
    return version("arviz").startswith("0.")


def to_arviz(groups: dict[str, xr.Dataset], attributes: dict[str, Any]) -> Any:
    """Groups such as `posterior` in the container that the installed ArviZ takes."""
    if has_inference_data():
        import arviz

        return arviz.InferenceData(attrs=attributes, warn_on_custom_groups=False, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def groups_of(container: Any) -> dict[str, xr.Dataset] | None:
    """The groups of either kind of container, or None if it is neither."""
    if isinstance(container, xr.DataTree):
        return {name: child.to_dataset() for name, child in container.children.items()}
    if type(container).__name__ == "InferenceData":
        return {name: container[name] for name in container.groups()}
    return None
