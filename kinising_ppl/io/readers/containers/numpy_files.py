"""NumPy's .npy and .npz files, and the sparse matrices that SciPy saves in the latter."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from scipy import sparse

from kinising_ppl.core.errors import InputError
from kinising_ppl.io.readers.containers.variable import Variable, Variables, kind_of


def _load(path: Path, name: str | None = None) -> np.ndarray:
    with path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        return loaded if name is None else loaded[name]


def _refuse_objects(path: Path) -> np.ndarray:
    raise InputError(
        f"{path.name} holds Python objects, and loading those could run code. Save two columns, unit and time, instead."
    )


def _described(file: IO[bytes], name: str, path: Path, member: str | None) -> Variable:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        return Variable(name, shape, "other", partial(_refuse_objects, path))
    return Variable(name, shape, kind_of(dtype), partial(_load, path, member), math.prod(shape) * dtype.itemsize)


def npy_variable(path: Path) -> Variable:
    """The array of an .npy file, named after the file."""
    with path.open("rb") as file:
        return _described(file, path.stem, path, None)


def _load_sparse(path: Path) -> sparse.sparray:
    with path.open("rb") as file:
        matrix = sparse.load_npz(file)
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # an index out of range would otherwise crash the process
    return matrix


def npz_variables(path: Path) -> Variables:
    """The arrays of an .npz file."""
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    name = member.removesuffix(".npy")
                    variables[name] = _described(file, name, path, name)
    if {"format", "data", "shape"} <= set(variables):
        n_bytes = sum(variable.n_bytes for variable in variables.values())
        shape = tuple(variables["shape"].value.tolist())
        return {"matrix": Variable("matrix", shape, "numbers", partial(_load_sparse, path), n_bytes)}
    return variables
