"""Plain HDF5 files."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from kinising_ppl.io.readers.containers.variable import Variable, Variables, kind_of


def text_attribute(node: h5py.HLObject, name: str) -> str | None:
    """An attribute that holds text, however it is stored."""
    if name not in node.attrs or not np.size(node.attrs[name]):
        return None
    value = np.asarray(node.attrs[name]).ravel()[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def members(group: h5py.Group) -> Iterator[tuple[str, h5py.Group | h5py.Dataset]]:
    """What the group itself holds. Links, and data that lies in other files, are not followed."""
    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            node = group[name]
            if isinstance(node, h5py.Group) or (
                isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual)
            ):
                yield name, node


def _load(path: Path, name: str) -> np.ndarray:
    with h5py.File(path) as file:
        return np.asarray(file[name][()])


def _variables_in(group: h5py.Group, prefix: str, path: Path) -> Iterator[Variable]:
    for name, node in members(group):
        if isinstance(node, h5py.Group):
            yield from _variables_in(node, f"{prefix}{name}/", path)
        elif node.shape is not None:
            kind = "text" if h5py.check_string_dtype(node.dtype) else kind_of(node.dtype)
            unit = text_attribute(node, "units") or text_attribute(node, "unit")
            yield Variable(prefix + name, node.shape, kind, partial(_load, path, node.name), node.nbytes, unit)


def hdf5_variables(path: Path) -> Variables:
    """Every dataset, named by its path."""
    with h5py.File(path) as file:
        return {variable.name: variable for variable in _variables_in(file, "", path)}
