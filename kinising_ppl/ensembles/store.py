"""The folder in which a sweep keeps its finished chunks."""

import json
import re
from collections.abc import Mapping

import xarray as xr

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import DamagedFile, PathLike, as_path, check_writable, read_netcdf, write_netcdf

_SETTINGS = "settings.nc"
_CHUNK = re.compile(r"point-(\d+)-samples-(\d+)-(\d+)\.nc")


class Store:
    """One file of settings, and one file for each finished chunk. No file is ever written twice.

    Opening a new store records the settings. Of several sweeps that do so at once, the first one's are kept.

    Attributes:
        settings: those of the sweep that the store belongs to.
        method_state: the digest of that sweep's method, or None if it had none.
    """

    def __init__(self, folder: PathLike, settings: Mapping[str, object], method_state: str | None) -> None:
        self.folder = as_path(folder)
        path = self.folder / _SETTINGS
        has_files = self.folder.is_file() or any(not entry.name.startswith(".") for entry in self.folder.glob("*"))
        if not path.exists():
            if has_files:
                raise InputError(f"{self.folder} is not a sweep's store, and is not empty. Name a new folder.")
            record = {"settings": json.dumps(settings), "method_state": method_state or ""}
            write_netcdf(xr.Dataset(attrs=record), path, overwrite=False)
        stored = read_netcdf(path).attrs
        self.settings = json.loads(stored.get("settings", "{}"))
        self.method_state: str | None = stored.get("method_state") or None

    def check_settings(self, settings: Mapping[str, object]) -> None:
        """Refuse settings other than those recorded."""
        now = dict.fromkeys(self.settings) | json.loads(json.dumps(settings))
        changes = [
            f"{name} was {self.settings.get(name)} and is now {value}"
            for name, value in now.items()
            if json.dumps(self.settings.get(name)) != json.dumps(value)
        ]
        if changes:
            raise self.refusal("; ".join(changes))

    def refusal(self, change: str) -> InputError:
        """The error for a sweep that does not belong here."""
        return InputError(
            f"{self.folder} holds a sweep with other settings: {change}. Nothing was changed. "
            "Repeat those settings, or name a new folder."
        )

    def chunks(self) -> list[tuple[int, range, xr.Dataset]]:
        """Each finished chunk, with its point of the grid and its samples. A damaged one is to be computed again."""
        chunks = []
        for path in sorted(self.folder.iterdir()):
            if found := _CHUNK.fullmatch(path.name):
                point, start, stop = map(int, found.groups())
                try:
                    chunks.append((point, range(start, stop), read_netcdf(path).to_dataset()))
                except DamagedFile:
                    path.replace(path.with_suffix(".damaged"))
        return chunks

    def check_room(self) -> None:
        """Refuse a store that cannot take more chunks, before any is computed."""
        check_writable(self.folder)

    def add(self, point: int, samples: range, chunk: xr.Dataset) -> None:
        """Keep one chunk."""
        write_netcdf(chunk, self.folder / f"point-{point}-samples-{samples.start}-{samples.stop}.nc", overwrite=False)
