"""The base of every result: a short `repr`, and conversion to and from a labelled dataset."""

from __future__ import annotations

import dataclasses
import html
import json
import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


_SUBCLASSES: dict[str, type[Result]] = {}  # by name, for the results that a stored one holds


def _brief(value: object) -> str:
    if isinstance(value, torch.Tensor | np.ndarray):
        return f"{value.item():.6g}" if value.ndim == 0 else f"<{' x '.join(map(str, value.shape))}>"
    if isinstance(value, list):
        return f"<{len(value)} trials>"
    if isinstance(value, dict):
        return f"{{{listing(value, 4)}}}"
    if isinstance(value, Result):
        return f"<{type(value).__name__}>"
    if isinstance(value, float):
        return f"{value:.6g}"
    text = repr(value)
    return text if len(text) <= 100 else text[:97] + "..."


class Result:
    """A frozen dataclass whose fields are arrays, lists or dicts of tensors, other results or plain JSON values.

    `_axes` names the trailing axes of each array field. In a dataset, a list of trials is joined along its time axis
    (`row`), a nested result's variables carry its field as a prefix, and the attribute `fields` holds the rest.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]
    _axes: ClassVar[dict[str, tuple[str, ...]]] = {}

    def __init_subclass__(cls) -> None:
        _SUBCLASSES.setdefault(cls.__name__, cls)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _upgrade(self) -> None:
        """After loading, fill in what an earlier format left unsaid."""

    def _axes_of(self, name: str) -> tuple[str, ...]:
        return self._axes.get(name, ())

    def _coordinates(self) -> dict[str, tuple[str, ...]]:
        """Labels for axes, where the result has them."""
        return {}

    def __repr__(self) -> str:
        shown = (f"{name}={_brief(value)}" for name, value in self._fields().items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _repr_html_(self) -> str | None:
        """In a notebook, a result that has a table shows it beneath its first line."""
        if not hasattr(self, "summary"):
            return None
        return f"<p>{html.escape(repr(self).splitlines()[0])}</p>{self.summary()._repr_html_()}"

    def to_xarray(self) -> xr.Dataset:
        """Everything in the result, as a dataset with named dimensions."""
        import xarray as xr

        variables: dict[str, Any] = {}
        sizes: dict[str, int] = {}
        fields = self._flatten("", variables, sizes)
        labels = {axis: list(names) for axis, names in self._coordinates().items() if sizes.get(axis) == len(names)}
        attributes = {"kind": type(self).__name__, "fields": json.dumps(fields, default=lambda number: number.item())}
        return xr.Dataset(variables, labels, attributes)

    def _flatten(self, prefix: str, variables: dict[str, Any], sizes: dict[str, int]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for name, value in self._fields().items():
            axes = self._axes_of(name)
            if isinstance(value, Result):
                inner = value._flatten(f"{prefix}{name}_", variables, sizes)
                fields[name] = {"is": "result", "kind": type(value).__name__, "fields": inner}
                continue
            if isinstance(value, dict) and any(isinstance(item, Result) for item in value.values()):
                entries = {
                    key: {
                        "kind": type(item).__name__,
                        "fields": item._flatten(f"{prefix}{name}_{k}_", variables, sizes),
                    }
                    for k, (key, item) in enumerate(value.items())
                }
                fields[name] = {"is": "results", "entries": entries}
                continue
            if isinstance(value, list):
                fields[name] = {"is": "trials", "lengths": [trial.shape[-2] for trial in value]}
                value = torch.cat(value, dim=-2)
                axes = tuple("row" if axis == "time" else axis for axis in axes if axis != "trial")
            elif isinstance(value, dict) and any(isinstance(item, torch.Tensor) for item in value.values()):
                fields[name] = {"is": "tensors", "shapes": {key: list(item.shape) for key, item in value.items()}}
                value = torch.cat([item.flatten() for item in value.values()])
            elif isinstance(value, torch.Tensor | np.ndarray):
                fields[name] = {"is": "tensor" if isinstance(value, torch.Tensor) else "array"}
            else:
                fields[name] = {"is": "tuple" if isinstance(value, tuple) else "value", "value": value}
                continue
            array = value.detach().numpy() if isinstance(value, torch.Tensor) else value
            variables[prefix + name] = (_name_axes(axes, array.shape, prefix + name, sizes), array)
        return fields

    @classmethod
    def from_xarray(cls, dataset: xr.Dataset) -> Self:
        """The result that `to_xarray` turned into this dataset."""
        if dataset.attrs.get("kind") != cls.__name__:
            raise InputError(f"Expected a dataset made from a {cls.__name__}, but got {dataset.attrs.get('kind')!r}.")
        return cls._rebuild(dataset, "", json.loads(dataset.attrs["fields"]))

    @classmethod
    def _rebuild(cls, dataset: xr.Dataset, prefix: str, fields: dict[str, Any]) -> Self:
        known = {field.name for field in dataclasses.fields(cls)}
        if unknown := sorted(set(fields) - known):
            raise InputError(
                f"The stored {cls.__name__} has {', '.join(unknown)}, which this release does not know. Without that "
                "it would be another one. Upgrade kinising-ppl."
            )
        values: dict[str, Any] = {}
        for name, entry in fields.items():
            if entry["is"] == "result":
                values[name] = result_class(entry["kind"])._rebuild(dataset, f"{prefix}{name}_", entry["fields"])
            elif entry["is"] == "results":
                values[name] = {
                    key: result_class(item["kind"])._rebuild(dataset, f"{prefix}{name}_{k}_", item["fields"])
                    for k, (key, item) in enumerate(entry["entries"].items())
                }
            elif entry["is"] in ("value", "tuple"):
                values[name] = tuple(entry["value"]) if entry["is"] == "tuple" else entry["value"]
            elif entry["is"] not in ("array", "tensor", "trials", "tensors"):
                raise InputError(f"The field {name} is stored in a way that is unknown here. Upgrade kinising-ppl.")
            else:
                array = np.array(dataset[prefix + name].values)
                values[name] = array if entry["is"] == "array" else torch.from_numpy(array)
                if entry["is"] == "trials":
                    values[name] = list(values[name].split(entry["lengths"], dim=-2))
                elif entry["is"] == "tensors":
                    shapes = entry["shapes"]
                    parts = values[name].split([math.prod(shape) for shape in shapes.values()])
                    values[name] = {key: part.reshape(shapes[key]) for key, part in zip(shapes, parts, strict=True)}
        result = cls.__new__(cls)
        for field in dataclasses.fields(cls):
            # A field that is newer than the file takes its default.
            value = (
                values[field.name] if field.default is dataclasses.MISSING else values.get(field.name, field.default)
            )
            object.__setattr__(result, field.name, value)
        result._upgrade()
        return result


def _name_axes(axes: tuple[str, ...], shape: tuple[int, ...], variable: str, sizes: dict[str, int]) -> list[str]:
    """One name for each axis. A name already taken by an axis of another size gets the variable as a prefix."""
    leading = [axis for axis in axes[:1] if axis == "sample"]
    trailing = list(axes[len(leading) :])
    extra = len(shape) - len(axes)
    names = leading + [f"batch_{i}" for i in range(extra)] + trailing[max(0, -extra) :]
    return [
        name if sizes.setdefault(name, size) == size else f"{variable}_{name}"
        for name, size in zip(names, shape, strict=True)
    ]


def result_class(kind: str) -> type[Result]:
    """The class that a file names. Nothing but a result can be reached from a file."""
    if kind not in _SUBCLASSES:
        raise InputError(f"{kind!r} is no kind of result that this version knows. Upgrade kinising-ppl.")
    return _SUBCLASSES[kind]
