"""The arrays in NumPy and MATLAB files. Nothing is unpickled."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from scipy import sparse

from kinising_ppl.core.errors import InputError


def load_numpy(path: Path) -> Any:
    """The array of an .npy file, or a dict of those in an .npz file."""
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            return loaded if isinstance(loaded, np.ndarray) else _unpack(dict(loaded))
    except ValueError as error:
        if "pickle" not in str(error):
            raise InputError(f"{path.name} is damaged or cut short ({error}).") from error
        raise InputError(
            f"{path.name} is not a plain NumPy file. If it holds Python objects, loading it could run code: save two "
            "columns, unit and time, instead."
        ) from None


def _unpack(arrays: dict[str, Any]) -> dict[str, Any]:
    if {"format", "indices", "indptr", "data", "shape"} <= set(arrays):  # as scipy.sparse.save_npz writes
        kind = sparse.csc_matrix if arrays["format"].item() in (b"csc", "csc") else sparse.csr_matrix
        matrix = kind((arrays["data"], arrays["indices"], arrays["indptr"]), shape=arrays["shape"])
        matrix.check_format()
        return {"matrix": matrix}
    return arrays


def _fields_v5(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not value.dtype.names:
        yield name, value
        return
    for field in value.dtype.names:  # a single struct holds variables, and a struct array holds cells
        yield from _fields_v5(f"{name}.{field}", value[field].item() if value.size == 1 else value[field])


def _value_v73(node: Any) -> Any:
    if "MATLAB_sparse" in node.attrs:
        parts = [node[key][()] if key in node else np.zeros(0, dtype=np.int64) for key in ("data", "ir", "jc")]
        matrix = sparse.csc_matrix(tuple(parts), shape=(int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1))
        matrix.check_format()
        return matrix
    if isinstance(node, h5py.Group) or node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array("")
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    array = np.asarray(node[()]).T  # MATLAB lists axes in the opposite order
    if h5py.check_ref_dtype(node.dtype) is None:
        return array
    cells = np.empty(array.shape, dtype=object)
    for index in np.ndindex(array.shape):
        cells[index] = _value_v73(node.file[array[index]])
    return cells


def _fields_v73(prefix: str, group: Any) -> Iterator[tuple[str, Any]]:
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        if isinstance(group[name], h5py.Group) and "MATLAB_sparse" not in group[name].attrs:
            yield from _fields_v73(f"{prefix}{name}.", group[name])
        else:
            yield prefix + name, _value_v73(group[name])


def load_matlab(path: Path) -> dict[str, Any]:
    """The variables of a .mat file of any version, shaped as MATLAB shows them. A struct's field is `struct.field`."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return dict(_fields_v73("", file))
    with path.open("rb") as file:
        variables = scipy.io.loadmat(file)
    return dict(
        item for name, value in variables.items() if not name.startswith("__") for item in _fields_v5(name, value)
    )
