"""The table of formats: which reader takes which source. In each list, the first that recognises a source reads it."""

import os
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import pandas as pd
import torch
from scipy import sparse

from kinising_ppl.core.checks import unique_names
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import as_path
from kinising_ppl.io.clock import has_own_unit, in_seconds
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers import unit_files
from kinising_ppl.io.readers.arrays import read_array
from kinising_ppl.io.readers.cell_arrays import read_cells
from kinising_ppl.io.readers.containers.hdf5 import hdf5_variables
from kinising_ppl.io.readers.containers.matlab import matlab_variables
from kinising_ppl.io.readers.containers.matlab_hdf5 import matlab_hdf5_variables
from kinising_ppl.io.readers.containers.numpy_files import npy_variable, npz_variables
from kinising_ppl.io.readers.containers.variable import Variable, Variables, as_cells
from kinising_ppl.io.readers.labs import (
    alf,
    asdf,
    cellexplorer,
    fieldtrip,
    kilosort,
    mountainsort,
    neo,
    nest,
    neurosuite,
    nwb,
    pynapple,
    sonata,
    spikeinterface,
)
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.files import read_spike_file
from kinising_ppl.io.readers.tables.frames import table_of_frame
from kinising_ppl.io.readers.tables.spikes_or_spins import read_table
from kinising_ppl.io.readers.variables import read_variable, read_variables
from kinising_ppl.io.spikes import Found, SpikeTrains, in_natural_order, join_trains
from kinising_ppl.io.storage import load

_REFUSED = {
    **dict.fromkeys(
        (".pkl", ".pickle", ".pt", ".pth", ".joblib"), "loading it could run code. Save .npy or CSV instead"
    ),
    **dict.fromkeys(
        (".xls", ".ods", ".parquet", ".json"), "that format is not read. Save it as .xlsx or CSV, or pass a DataFrame"
    ),
}

# Formats that live inside a file of named arrays. Each has `recognises(variable, variables)` and `read`.
INSIDE_CONTAINERS = (asdf, cellexplorer, fieldtrip, sonata, pynapple, spikeinterface)


def variables_of(path: Path, wanted: str | None = None) -> Variables | None:
    """The named arrays of a file, or None if it is no file of arrays."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return {path.stem: npy_variable(path)}
    if suffix == ".npz":
        return npz_variables(path)
    if suffix == ".mat":
        return matlab_hdf5_variables(path, wanted) if h5py.is_hdf5(path) else matlab_variables(path, wanted)
    return hdf5_variables(path) if h5py.is_hdf5(path) or suffix in (".h5", ".hdf5") else None


def _is_asked_for(variable: Variable, wanted: str | None) -> bool:
    """`variable=` may name the array, or a struct or group around it."""
    return wanted is None or f"{variable.name}/".replace(".", "/").startswith(f"{wanted.strip('/')}/".replace(".", "/"))


def _read_container(variables: Variables, reading: Reading) -> Found:
    candidates = [variable for variable in variables.values() if _is_asked_for(variable, reading.get("variable"))]
    for format_ in INSIDE_CONTAINERS:
        found = [variable for variable in candidates if format_.recognises(variable, variables)]
        # Two fields of one struct are one recording, and so are SONATA's populations. Two structs are a question.
        if len({variable.parent or variable.name for variable in found}) == 1 or (found and format_ is sonata):
            return format_.read(min(found, key=lambda variable: variable.name), variables, reading)
    return read_variables(variables, reading)


def _read_npy(path: Path, reading: Reading) -> Found:
    """Files beside it count as its neighbours if their names say that they label spikes or bins."""
    own = npy_variable(path)
    own.name = path.stem.replace(".", " ")
    variables = {own.name: own}
    for file in sorted(path.parent.glob("*.npy")):
        if file != path and role_of(file.stem) in ("unit", "id", "channel", "trial", "session"):
            variables[file.stem] = npy_variable(file)
            variables[file.stem].name = file.stem.replace(".", " ")
    return read_variable(own, variables, reading)


def _read_saved(path: Path, _reading: Reading) -> Found:
    stored = load(path)
    if not isinstance(stored, Recording):
        raise InputError(f"{path.name} holds a {type(stored).__name__}, not a recording.")
    return stored


def _read_arrays_or_table(path: Path, reading: Reading) -> Found:
    variables = variables_of(path, reading.options.get("variable"))
    return read_spike_file(path, reading) if variables is None else _read_container(variables, reading)


def _read_folder(folder: Path, reading: Reading) -> Found:
    """A file for each unit: of spike times or, with `axes=`, of its raster."""
    if reading.options.get("axes") is None:
        return unit_files.read(folder, reading)
    files = {file.stem: file for file in folder.iterdir() if file.suffix.lower() in (".mat", ".npy", ".npz", ".csv")}
    names = in_natural_order([name for name in files if not name.startswith(".")])
    rasters = [_read_arrays_or_table(files[name], reading) for name in names]
    spins = [np.asarray(each.spins) for each in rasters if isinstance(each, Recording) and each.n_units == 1]
    if not names or len(spins) < len(names) or len({each.shape for each in spins}) > 1:
        raise InputError(f"Each file of {folder} must hold one unit's raster, with axes='trial,time' and of one shape.")
    return Recording(np.concatenate(spins, axis=-1), names=names, bin_width=reading.get("bin_width"))


class Format(NamedTuple):
    """A kind of file or folder."""

    recognises: Callable[[Path], bool]
    read: Callable[[Path, Reading], Found]


FORMATS = (
    Format(spikeinterface.recognises_folder, spikeinterface.read_folder),
    Format(mountainsort.recognises, mountainsort.read),
    Format(kilosort.recognises, kilosort.read),
    Format(alf.recognises, alf.read),
    Format(neurosuite.recognises, neurosuite.read),
    Format(nest.recognises, nest.read),
    Format(Path.is_dir, _read_folder),
    Format(nwb.recognises, nwb.read),
    Format(neo.recognises, neo.read),
    Format(lambda path: path.suffix.lower() == ".nc", _read_saved),
    Format(lambda path: path.suffix.lower() == ".npy", _read_npy),
    Format(lambda _path: True, _read_arrays_or_table),
)


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Parsers fail on a damaged file in many ways, and all become one message."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}.")
    if path.suffix.lower() in _REFUSED:
        raise InputError(f"{path.name} is refused: {_REFUSED[path.suffix.lower()]}.")
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError | Warning) or _is_our_own(error):
            raise
        raise InputError(
            f"{path.name} cannot be read; it may be damaged or misnamed ({type(error).__name__}: {error})."
        ) from error


def _is_our_own(error: Exception) -> bool:
    """Whether an error arose in judging what was read, and so is a bug, or in opening and parsing the file."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    ours = [name for name in modules if name.startswith("kinising_ppl.")]
    return not any(
        part in ours[-1] for part in (".containers.", ".labs.", ".workbook", ".text", ".files", "_files", ".formats")
    )


def _read_mapping(source: Mapping[object, Any], reading: Reading) -> Found:
    """A dict from each unit's name to its spike times, or one of named columns, such as `times` and `senders`."""
    values = list(source.values())
    if values and all(map(pynapple.is_pynapple, values)):
        return pynapple.read_units(source, reading)
    if values and all(map(neo.is_neo, values)):
        return neo.read_trains(source, reading)
    roles = {role_of(str(key)) for key in source}
    if "time" in roles and roles & {"unit", "id", "channel"} and len({np.shape(value) for value in values}) == 1:
        columns = {
            f"{key} (s)" if has_own_unit(value) else str(key): np.asarray(in_seconds(value))
            for key, value in source.items()
        }
        return read_table(table_of_frame(pd.DataFrame(columns), reading), reading)
    with_units = [has_own_unit(value) or pynapple.is_pynapple(value) for value in values]
    if not any(with_units):
        return read_cells(
            as_cells(
                [value.compressed() if np.ma.is_masked(value) else np.asarray(value).squeeze() for value in values]
            ),
            "",
            reading,
            unique_names(source),
        )
    if any(not has_unit and np.size(value) for has_unit, value in zip(with_units, values, strict=True)):
        raise InputError(
            "Some of these spike trains have a unit of time, and some have none. Give all a unit, or none."
        )
    reading.note("The spike times are in their own units.")
    seconds = (value.times() if pynapple.is_pynapple(value) else in_seconds(value) for value in values)
    return SpikeTrains(unique_names(source), *join_trains(seconds), 1.0)


def read_source(source: object, reading: Reading) -> Found:
    """Spike trains or a recording, from a path or an object in memory."""
    if isinstance(source, str | os.PathLike):
        path = as_path(source)
        with opening(path):
            return next(format_ for format_ in FORMATS if format_.recognises(path)).read(path, reading)
    if isinstance(source, Recording):
        return source
    if isinstance(source, pd.DataFrame):
        return read_table(table_of_frame(source, reading), reading)
    if pynapple.is_pynapple(source):
        return pynapple.read_object(source, reading)
    if neo.is_neo(source) or (isinstance(source, list | tuple) and len(source) > 0 and all(map(neo.is_neo, source))):
        return neo.read_object(source, reading)
    if sparse.issparse(source):
        return read_array(source, "", reading)
    if isinstance(source, Mapping):
        return _read_mapping(source, reading)
    if isinstance(source, np.ndarray) and has_own_unit(source):
        return _read_mapping({0: source}, reading)
    if isinstance(source, np.ndarray | torch.Tensor):
        return read_array(source.detach().numpy() if isinstance(source, torch.Tensor) else source, "", reading)
    raise InputError(
        "Expected a recording: a path, a DataFrame, an array, a dict of spike times, or an object of Neo or pynapple, "
        f"but got {type(source).__name__}."
    )
