"""`read_recording`: from a file or an object in memory to a `Recording`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from kinising_ppl.core.checks import real_tensor
from kinising_ppl.core.data.recording import Recording, Selection
from kinising_ppl.core.data.trials import Inputs
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import PathLike
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers import arrays, containers, kilosort, neuro, text
from kinising_ppl.io.readers.layout import Table, table_of, table_of_frame
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables import is_row_number, read_table
from kinising_ppl.io.spikes import SpikeTrains, bin_spikes, from_mapping
from kinising_ppl.io.storage import load

_REFUSED = {
    **dict.fromkeys(
        (".pkl", ".pickle", ".pt", ".pth", ".joblib"), "loading it could run code. Save .npy or CSV instead"
    ),
    **dict.fromkeys(
        (".xls", ".ods", ".parquet", ".json"), "that format is not read. Save it as .xlsx or CSV, or pass a DataFrame"
    ),
}


@contextmanager
def _opening(path: Path) -> Iterator[str]:
    """Yield the file's suffix. Parsers fail on a damaged file in many ways, and all become one message."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}.")
    if path.suffix.lower() in _REFUSED:
        raise InputError(f"{path.name} is refused: {_REFUSED[path.suffix.lower()]}.")
    try:
        yield path.suffix.lower()
    except (InputError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"{path.name} cannot be read; it may be damaged or misnamed ({type(error).__name__}: {error})."
        ) from error


def _table(path: Path, reading: Reading) -> Table:
    with path.open("rb") as file:
        zipped = file.read(4) == b"PK\x03\x04"
    return table_of((text.read_workbook if zipped else text.read_text)(path, reading), reading)


def _contents(path: Path, reading: Reading) -> Any:
    """An array, a dict of arrays, a table, spike trains or a stored result."""
    with _opening(path) as suffix:
        if path.is_dir() or (path.name == "spike_times.npy" and path.with_name("spike_clusters.npy").exists()):
            return kilosort.read_folder(path if path.is_dir() else path.parent, reading)
        if suffix == ".nwb":
            return neuro.read_nwb(path, reading)
        loaders: dict[str, Any] = {
            ".npy": containers.load_numpy,
            ".npz": containers.load_numpy,
            ".mat": containers.load_matlab,
            ".nc": load,
        }
        return loaders[suffix](path) if suffix in loaders else _table(path, reading)


def _interpret(source: Any, reading: Reading) -> SpikeTrains | Recording:
    if isinstance(source, str | os.PathLike):
        source = _contents(Path(source).expanduser(), reading)
        if isinstance(source, dict):
            return arrays.read_variables(source, reading)
    if isinstance(source, SpikeTrains | Recording):
        return source
    if isinstance(source, Table | pd.DataFrame):
        return read_table(source if isinstance(source, Table) else table_of_frame(source, reading), reading)
    if type(source).__name__ == "TsGroup":
        return neuro.read_group(source, reading)
    if isinstance(source, dict):
        return from_mapping(source, reading)
    if isinstance(source, np.ndarray | torch.Tensor) or sparse.issparse(source):
        return arrays.read_array(source.detach().numpy() if isinstance(source, torch.Tensor) else source, "", reading)
    raise InputError(
        "Expected a recording: a path, a DataFrame, an array, a dict of spike times or a TsGroup, "
        f"but got {type(source).__name__}."
    )


def read_recording(
    source: PathLike | pd.DataFrame | Mapping[Any, Any] | Any,
    *,
    bin_width: float | None = None,
    trials: Selection | None = None,
    inputs: Inputs | None = None,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    labels: str | Sequence[str] | None = None,
    layout: str | None = None,
    time_column: str | int | bool | None = None,
    unit_column: str | int | None = None,
    trial_column: str | int | bool | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    empty_rows: str | None = None,
    encoding: str | None = None,
) -> Recording:
    """Read spins or spike times, in time linear in their number. The result's `notes` say what was decided.

    Where the source is ambiguous, the error names the option to pass. An option that does not apply is refused.

    Args:
        source: a table (CSV, TSV, text, xlsx) of spins or of spikes; `.npy`, `.npz` or `.mat`; a Kilosort or Phy
            folder; `.nwb`; a saved recording; a DataFrame, an array, a dict of spike times or a pynapple `TsGroup`.
        bin_width: in seconds. Spike times need it; for binned data it only sets the times.
        trials: for spike times, `(start, stop)` pairs in seconds, or the name of an NWB interval table.
        inputs: a stimulus with one row for each bin, or the path of a file of such numbers.
        variable: the array of an `.npz` or `.mat` file, or the sheet of a workbook.
        axes: the order of a binned array's axes, such as `"trial,unit,time"`.
        time_unit: `"s"`, `"ms"`, `"us"`, `"ns"`, `"min"` or `"h"`.
        sample_rate: in Hz, if times count samples.
        labels: the Kilosort or Phy labels to keep, such as `"good"`. By default all but noise.
        layout: `"spins"` or `"spikes"`: whether a row is a bin or a spike.
        time_column: its name or position. False ignores it and takes the rows as consecutive bins.
        unit_column: its name or position, in a list of spikes.
        trial_column: its name or position. False ignores it.
        header: whether a first row of numbers is a header.
        decimal: `"."` or `","`.
        empty_rows: `"gap"` or `"skip"`, for rows of empty cells in a table of spins without times.
        encoding: of a text file that is neither UTF-8 nor UTF-16.

    Examples:
        >>> recording = kp.read_recording({"a": [0.01, 0.05], "b": [0.02]}, bin_width=0.02)
        >>> recording.spins.tolist()
        [[1.0, -1.0], [-1.0, 1.0], [1.0, -1.0]]
    """
    reading = Reading({name: value for name, value in locals().items() if name not in ("source", "inputs")})
    found = _interpret(source, reading)
    recording = bin_spikes(found, reading) if isinstance(found, SpikeTrains) else found
    if recording.bin_width is not None and recording.bin_width == bin_width:
        reading.get("bin_width")
    reading.refuse_unused()
    if isinstance(inputs, str | os.PathLike):
        inputs = _inputs_for(recording, read_numbers(inputs)[0])
    return Recording(recording, inputs=inputs, notes=reading.notes)


def _inputs_for(recording: Recording, numbers: torch.Tensor) -> Any:
    """A table cannot have a trial axis, so one with a row for every bin of every trial is cut into trials."""
    numbers = numbers[:, None] if numbers.ndim == 1 else numbers
    joined = numbers.ndim == 2 and recording.n_trials > 1 and len(numbers) == len(recording.values)
    return recording.as_trials().restore(numbers) if joined else numbers


def read_numbers(path: PathLike) -> tuple[torch.Tensor, tuple[str, ...] | None]:
    """Numbers, such as couplings or inputs, and their columns' names. Columns that label rows are left out."""
    reading = Reading({})
    found = _contents(Path(path).expanduser(), reading)
    if isinstance(found, dict):
        if len(found) != 1:
            raise InputError(f"{Path(path).name} must hold exactly one array, but holds {len(found)}.")
        (found,) = found.values()
    if isinstance(found, np.ndarray):
        return real_tensor(Path(path).name, found), None
    if not isinstance(found, Table):
        raise InputError(f"{Path(path).name} must be a table or an array of numbers.")
    columns = [c for c in found.columns if len(c.name) < 2 or role_of(c.name) not in ("time", "step", "trial")]
    if found.named and len(columns) > 1 and (is_row_number(columns[0]) or columns[0].name in ("", "target")):
        columns.pop(0)
    if not columns:
        raise InputError(f"{Path(path).name} has no column of numbers besides times and trials.")
    for column in columns:
        column.require(np.isfinite(column.numbers), f"a number in {Path(path).name}")
    names = tuple(column.name for column in columns) if found.named else None
    return real_tensor(Path(path).name, np.stack([column.numbers for column in columns], axis=1)), names
