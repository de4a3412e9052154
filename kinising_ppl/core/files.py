"""Files that are written whole or not at all, and netCDF with a format version."""

from __future__ import annotations

import io
import os
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from kinising_ppl.core.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

FORMAT_VERSION = 4
PathLike = str | os.PathLike[str]


class DamagedFile(InputError):
    """A file of ours that was cut short or changed."""


def as_path(path: PathLike) -> Path:
    """The path, with a leading `~` as the home folder."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, but got {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextmanager
def atomic(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once the block ends without error.

    A file that is replaced keeps its permissions. Without `overwrite`, a file that exists by then is left as it is.
    """
    target = as_path(path).resolve()  # write through a link, not over it
    temporary = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
    try:
        if target.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file to write.")
        target.parent.mkdir(parents=True, exist_ok=True)
        mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
        temporary.touch(0o666 if mode is None else 0o600)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if mode is not None:
            temporary.chmod(mode)
        if overwrite:
            temporary.replace(target)
        else:
            _publish_once(temporary, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _publish_once(temporary: Path, target: Path) -> None:
    """Of several processes that do this at once, exactly one succeeds."""
    try:
        os.link(temporary, target)
    except FileExistsError:
        pass
    except OSError:  # some file systems have no hard links
        with suppress(FileExistsError), target.open("xb") as file:
            file.write(temporary.read_bytes())


def check_writable(folder: PathLike) -> None:
    """Refuse, before any work is done, a folder that cannot be made or written in. Nothing is left behind."""
    path = as_path(folder).absolute()
    try:
        nearest = next(place for place in (path, *path.parents) if place.exists())
        if not nearest.is_dir():
            raise InputError(f"Cannot write in {folder}: {nearest} is a file, not a folder.")
        with tempfile.TemporaryFile(dir=nearest) as probe:
            os.write(probe.fileno(), b"0")
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror or error}. Choose another folder.") from error


def _packing(values: np.ndarray) -> dict[str, object]:
    """Compress bytes, and store floats that are all +-1 as bytes. xarray makes floats of those again as it reads."""
    if values.dtype == "float64" and values.size > 1000 and abs(values.flat[-1]) == 1 and (abs(values) == 1).all():
        return {"zlib": True, "dtype": "int8", "scale_factor": 1.0, "_FillValue": -128}
    return {"zlib": values.dtype.itemsize == 1}


def write_netcdf(data: xr.Dataset | xr.DataTree, path: PathLike, *, overwrite: bool = True) -> None:
    """Write a dataset or a tree of them, with checksums, the format's version and the package's."""
    import xarray as xr

    from kinising_ppl import __version__

    tree = xr.DataTree(data) if isinstance(data, xr.Dataset) else data.copy()
    tree.attrs = {**tree.attrs, "kinising_format": FORMAT_VERSION, "kinising_version": __version__}
    encoding = {
        node.path: {
            name: {**_packing(variable.values), "fletcher32": True}
            for name, variable in node.data_vars.items()
            if variable.ndim and variable.size and variable.dtype.kind in "biuf"
        }
        for node in tree.subtree
    }
    content = io.BytesIO()  # HDF5 crashes the process if a write fails, as on a full disk, so it never sees the disk
    # While a Dask cluster is open, xarray would ask it for a lock that is named after the file, and a buffer has no
    # name.
    dask = sys.modules.get("dask")
    with nullcontext() if dask is None else dask.config.set(scheduler="threads"):
        tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    with atomic(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(content.getbuffer())


def read_netcdf(path: PathLike) -> xr.DataTree:
    """Read what `write_netcdf` wrote into memory, or say why the file is not that."""
    import h5py
    import xarray as xr

    path = as_path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    foreign = f"{path} was not saved by kinising-ppl. For a file of spins or spikes, use read_recording."
    if not h5py.is_hdf5(path):
        raise InputError(foreign) if path.stat().st_size >= 8 else DamagedFile(f"{path} is empty or cut short.")
    try:
        with h5py.File(path) as file:
            version = file.attrs.get("kinising_format")
        version = None if version is None else int(version.item())
        if version is not None and version <= FORMAT_VERSION:
            with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
                return tree.load()
    except (OSError, KeyError, ValueError, RuntimeError, AttributeError) as error:
        raise DamagedFile(f"{path} is damaged or cut short, and cannot be read ({error}). Copy it again.") from error
    if version is None:
        raise InputError(foreign)
    raise InputError(
        f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade kinising-ppl."
    )
