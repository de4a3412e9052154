"""MATLAB files up to version 7, which SciPy reads.

SciPy's own listing fails on a file with any MATLAB object in it, and gives no sizes. So the headers are read here.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from kinising_ppl.io.readers.containers.variable import Variable, Variables

_FILE_HEADER = 128
_COMPRESSED = 15
_OPAQUE = 17  # the class of strings, dates, tables and other objects. It alone has no shape in its header.
_KIND_OF_CLASS = {1: "cells", 2: "struct", 4: "text"} | dict.fromkeys(range(5, 16), "numbers")


def _load(path: Path, name: str) -> np.ndarray | sparse.sparray:
    with path.open("rb") as file:
        return scipy.io.loadmat(file, variable_names=[name])[name]


def _load_element(path: Path, name: str, start: int, end: int) -> np.ndarray | sparse.sparray:
    """SciPy unpacks part of each variable that it skips, so it is given a file with this variable alone."""
    with path.open("rb") as file:
        header = file.read(_FILE_HEADER)
        file.seek(start)
        alone = io.BytesIO(header + file.read(end - start))
    return scipy.io.loadmat(alone)[name]


def _elements(content: bytes, order: str) -> Iterator[bytes]:
    """The data of each tagged element. One of up to four bytes shares its eight with its tag."""
    while True:
        kind, size = struct.unpack(f"{order}II", content[:8])
        if kind >> 16:
            yield content[4 : 4 + (kind >> 16)]
            content = content[8:]
        else:
            yield content[8 : 8 + size]
            content = content[8 + size + -size % 8 :]


def _top_level(path: Path) -> Iterator[Variable]:
    with path.open("rb") as file:
        header = file.read(_FILE_HEADER)
        if header[-2:] not in (b"IM", b"MI") or len(header) < _FILE_HEADER:  # version 4, which has only matrices
            file.seek(0)
            for name, shape, matlab_class in scipy.io.whosmat(file):
                yield Variable(name, shape, "text" if matlab_class == "char" else "numbers", partial(_load, path, name))
            return
        order = "<" if header[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            start = file.read(min(size, 4096))
            start = zlib.decompressobj().decompress(start, 1024) if kind == _COMPRESSED else tag + start
            file.seek(end)
            n_bytes = struct.unpack(f"{order}I", start[4:8])[0]
            elements = _elements(start[8:], order)
            matlab_class = struct.unpack(f"{order}II", next(elements))[0] & 0xFF
            shape = () if matlab_class == _OPAQUE else tuple(np.frombuffer(next(elements), f"{order}i4").tolist())
            if name := next(elements).decode("latin1"):  # the objects' shared workspace has none
                load = partial(_load_element, path, name, end - size - 8, end)
                yield Variable(name, shape, _KIND_OF_CLASS.get(matlab_class, "other"), load, n_bytes)


def _fields(name: str, value: np.ndarray | sparse.sparray | None) -> Iterator[Variable]:
    """A single struct holds variables. A struct array, or cells of alike structs, holds cells."""
    if value is None or isinstance(value, MatlabOpaque | MatlabFunction | MatlabObject):
        yield Variable(name, (), "other", lambda: np.array(""))
        return
    if value.dtype == object and value.size:
        types = {getattr(entry, "dtype", None) if np.size(entry) == 1 else None for entry in value.flat}
        if len(types) == 1 and getattr(types.pop(), "names", None) and not isinstance(value.flat[0], MatlabOpaque):
            value = np.concatenate([entry.ravel() for entry in value.flat]).reshape(value.shape)
    if not value.dtype.names:
        yield Variable.of(name, value)
        return
    for field in value.dtype.names:
        yield from _fields(f"{name}.{field}", value[field].item() if value.size == 1 else value[field])


def matlab_variables(path: Path, wanted: str | None) -> Variables:
    """The variables, shaped as MATLAB shows them. A struct's field is `struct.field`.

    A struct must be loaded to show its fields. So if a variable is `wanted`, only the struct that holds it is opened.
    """
    top_level = list(_top_level(path))
    holder = next((each for each in top_level if each.name == (wanted or "").split(".")[0]), None)
    variables: Variables = {}
    for variable in top_level:
        if variable.kind in ("struct", "cells") and (holder is None or variable is holder):
            variables |= {field.name: field for field in _fields(variable.name, variable.value)}
        elif variable.kind != "struct":
            variables[variable.name] = variable
    return variables
