"""MATLAB files of version 7.3, which are HDF5 with the axes in the opposite order."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np
from scipy import sparse

from kinising_ppl.core.checks import require_memory
from kinising_ppl.io.readers.containers.hdf5 import members, text_attribute
from kinising_ppl.io.readers.containers.matlab import fields_of
from kinising_ppl.io.readers.containers.variable import Variable, Variables

Node: TypeAlias = h5py.Group | h5py.Dataset


def _kind(node: Node) -> str:
    matlab_class = text_attribute(node, "MATLAB_class")
    if "MATLAB_sparse" in node.attrs:
        return "numbers"
    if "MATLAB_object_decode" in node.attrs or matlab_class in ("function_handle", "string", "datetime", "table"):
        return "other"
    if isinstance(node, h5py.Group):
        return "struct"
    if matlab_class == "char":
        return "text"
    return "numbers" if h5py.check_ref_dtype(node.dtype) is None else "cells"


def _shape(node: Node) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    return (0, 0) if isinstance(node, h5py.Group) or node.attrs.get("MATLAB_empty") else node.shape[::-1]


def _value(node: Node) -> np.ndarray | sparse.sparray:
    kind = _kind(node)
    if "MATLAB_sparse" in node.attrs:
        parts = [node[key][()] if key in node else np.zeros(0, dtype=np.int64) for key in ("data", "ir", "jc")]
        matrix = sparse.csc_matrix(tuple(parts), shape=_shape(node))
        matrix.check_format()
        return matrix
    if kind in ("struct", "other"):
        return _records(node) if kind == "struct" else np.array("")
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    require_memory(2.0 * node.nbytes, f"Loading {node.name!r}", "Save a part of it, or name another variable=.")
    array = np.asarray(node[()]).T
    if kind == "text":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
    if kind == "numbers":
        return array
    cells = np.empty(array.shape, dtype=object)
    for index in np.ndindex(array.shape):
        cells[index] = _value(node.file[array[index]])
    return cells


def _records(struct: h5py.Group) -> np.ndarray:
    """As SciPy gives them. In a struct array, each field is cells without a class."""
    fields = {name: _value(node) for name, node in members(struct)}
    is_an_array = fields and not any("MATLAB_class" in struct[name].attrs for name in fields)
    records = np.empty(
        min(each.shape for each in fields.values()) if is_an_array else (1, 1), [(name, object) for name in fields]
    )
    for name, value in fields.items():
        records[name][np.s_[:] if is_an_array else (0, 0)] = value
    return records


def _holds_structs(node: Node) -> bool:
    """Whether some cells do, at any depth. It reads nothing else."""
    if _kind(node) != "cells":
        return _kind(node) == "struct"
    return any(_holds_structs(node.file[reference]) for reference in node[()].flat)


def _load(path: Path, name: str) -> np.ndarray | sparse.sparray:
    with h5py.File(path) as file:
        return _value(file[name])


def _variables_in(group: h5py.Group, prefix: str, path: Path, holder: str | None = None) -> Iterator[Variable]:
    for name, node in members(group):
        if name.startswith("#"):  # the contents of cells and objects
            continue
        if _kind(node) == "struct":
            yield from _variables_in(node, f"{prefix}{name}.", path, None if holder in (None, name) else "")
        elif holder in (None, name) and _holds_structs(node):
            yield from fields_of(prefix + name, _value(node))
        else:
            yield Variable(prefix + name, _shape(node), _kind(node), partial(_load, path, node.name))


def matlab_hdf5_variables(path: Path, wanted: str | None) -> Variables:
    """The variables, as `matlab_variables` gives them."""
    with h5py.File(path) as file:
        holder = next((name for name in file if name == (wanted or "").split(".")[0]), None)
        return {variable.name: variable for variable in _variables_in(file, "", path, holder)}
