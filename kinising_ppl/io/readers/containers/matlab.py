"""MATLAB files up to version 7, which SciPy reads."""

import io
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque, varmats_from_mat

from kinising_ppl.io.readers.containers.variable import Variable, Variables, as_cells, leaves

_KIND_OF_CLASS = {"cell": "cells", "struct": "struct", "char": "text", "object": "other", "function": "other"}


def _load(content: str | io.BytesIO, name: str) -> np.ndarray | sparse.sparray:
    return scipy.io.loadmat(content, appendmat=False, variable_names=[name])[name]


def _top_level(content: str | io.BytesIO) -> Iterator[Variable]:
    """SciPy cannot list a string, a date or a table. If a file has one, each variable is listed apart."""
    try:
        listed = scipy.io.whosmat(content, appendmat=False)
    except TypeError:
        if isinstance(content, str):
            with Path(content).open("rb") as file:
                yield from (variable for _, part in varmats_from_mat(file) for variable in _top_level(part))
            return
        ((name, opaque),) = (item for item in scipy.io.loadmat(content).items() if not item[0].startswith("__"))
        name = opaque[0][0].decode("latin1") if name == "None" else name  # before SciPy 1.18, it is the first entry
        listed = [(name, (), "object")]
    for name, shape, matlab_class in listed:
        n_bytes = math.prod(shape) * {"double": 8, "single": 4, "sparse": 0}.get(matlab_class, 1)
        if not name.startswith("__"):
            yield Variable(
                name, shape, _KIND_OF_CLASS.get(matlab_class, "numbers"), partial(_load, content, name), n_bytes
            )


def _is_a_struct(value: np.ndarray) -> bool:
    return bool(value.dtype.names) and not isinstance(value, MatlabOpaque | MatlabFunction | MatlabObject)


def fields_of(name: str, value: np.ndarray | sparse.sparray | None) -> Iterator[Variable]:
    """A single struct holds variables. A struct array, or structs in cells at any depth, holds cells."""
    if value is None or isinstance(value, MatlabOpaque | MatlabFunction | MatlabObject):
        yield Variable(name, (), "other", lambda: np.array(""))
        return
    inner = dict(leaves(value)) if value.dtype == object else {}
    if inner and all(_is_a_struct(entry) for entry in inner.values()):
        are_alike = len({entry.dtype for entry in inner.values()}) == 1
        if not (are_alike and [np.size(entry) for entry in value.flat] == [1] * len(inner) and "." not in min(inner)):
            yield from _fields_of_nested(name, inner)
            return
        value = np.concatenate([entry.ravel() for entry in value.flat]).reshape(value.shape)
    if not value.dtype.names:
        yield Variable.of(name, value)
        return
    for field in value.dtype.names:
        yield from fields_of(f"{name}.{field}", value[field].item() if value.size == 1 else value[field])


def _fields_of_nested(name: str, structs: dict[str, np.ndarray]) -> Iterator[Variable]:
    """Each field as one vector of cells. The further field `label` has each struct's place in the nest."""
    records = {f"{place}.{k}": record for place, each in structs.items() for k, record in enumerate(each.flat)}
    levels = [level for level in zip(*(place.split(".") for place in records), strict=False) if len(set(level)) > 1]
    labels = [".".join(parts) for parts in zip(*levels, strict=True)]
    yield Variable.of(f"{name}.label", np.array(labels if len(set(labels)) == len(records) else list(records)))
    for field in dict.fromkeys(field for record in records.values() for field in record.dtype.names):
        entries = [record[field] if field in record.dtype.names else np.zeros(0) for record in records.values()]
        yield Variable.of(f"{name}.{field}", as_cells(entries))


def matlab_variables(path: Path, wanted: str | None) -> Variables:
    """The variables, shaped as MATLAB shows them. A struct's field is `struct.field`.

    A struct must be loaded to show its fields. So if a variable is `wanted`, only the struct that holds it is opened.
    """
    top_level = list(_top_level(str(path)))
    holder = next((each for each in top_level if each.name == (wanted or "").split(".")[0]), None)
    variables: Variables = {}
    for variable in top_level:
        if variable.kind in ("struct", "cells") and (holder is None or variable is holder):
            variables |= {field.name: field for field in fields_of(variable.name, variable.value)}
        elif variable.kind != "struct":
            variables[variable.name] = variable
    return variables
