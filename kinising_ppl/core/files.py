"""Files that are written whole or not at all, and netCDF with a format version."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` once the block ends without error."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"{target} is a folder. Give the name of a file to write.")
    target = target.resolve()  # write through a link, not over it
    temporary = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if temporary.exists():
            temporary.unlink()


def write_netcdf(data: xr.Dataset | xr.DataTree, path: PathLike) -> None:
    """Write a dataset or a tree of them, with checksums, the format version and the package's version."""
    import xarray as xr

    from kinising_ppl import __version__

    tree = xr.DataTree(data) if isinstance(data, xr.Dataset) else data.copy()
    tree.attrs = {**tree.attrs, "kinising_format": FORMAT_VERSION, "kinising_version": __version__}
    encoding = {
        node.path: {
            name: {"zlib": variable.dtype.itemsize == 1, "fletcher32": True}
            for name, variable in node.data_vars.items()
            if variable.ndim and variable.size and variable.dtype.kind in "biuf"
        }
        for node in tree.subtree
    }
    with atomic(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def read_netcdf(path: PathLike) -> xr.DataTree:
    """Read what `write_netcdf` wrote into memory, or say why the file is not that."""
    import h5py
    import xarray as xr

    if not Path(path).is_file():
        raise ValueError(f"There is no file {path}.")
    foreign = f"{path} was not saved by kinising-ppl. For a file of spins or spikes, use read_recording."
    if not h5py.is_hdf5(path):
        raise ValueError(foreign if Path(path).stat().st_size >= 8 else f"{path} is empty or cut short.")
    try:
        with h5py.File(path) as file:
            version = file.attrs.get("kinising_format")
        version = None if version is None else int(version.item())
        if version is not None and version <= FORMAT_VERSION:
            with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
                return tree.load()
    except (OSError, KeyError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged or cut short, and cannot be read ({error}). Copy it again.") from error
    if version is None:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade kinising-ppl."
    )
