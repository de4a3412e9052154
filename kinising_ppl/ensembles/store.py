"""The folder in which a sweep keeps its finished chunks."""

import json
import re
from pathlib import Path
from typing import Any

import xarray as xr

from kinising_ppl.core.files import PathLike, read_netcdf, write_netcdf

_SETTINGS = "settings.nc"
_CHUNK = re.compile(r"point-(\d+)-samples-(\d+)-(\d+)\.nc")


class Store:
    """One file of settings, and one file for each finished chunk. No file is ever written twice."""

    def __init__(self, folder: PathLike) -> None:
        self.folder, self.settings = Path(folder), None
        if (self.folder / _SETTINGS).exists():
            self.settings = json.loads(read_netcdf(self.folder / _SETTINGS).attrs.get("settings", "{}"))
        elif self.folder.is_file() or any(not path.name.startswith(".") for path in self.folder.glob("*")):
            raise ValueError(f"{self.folder} is not a sweep's store, and is not empty. Name a new folder.")

    def claim(self, settings: dict[str, Any]) -> None:
        """Record the settings, or check them against those recorded."""
        text = json.dumps(settings)
        if self.settings is None:
            write_netcdf(xr.Dataset(attrs={"settings": text}), self.folder / _SETTINGS)
            return
        changes = [
            f"{name} was {self.settings.get(name)} and is now {value}"
            for name, value in json.loads(text).items()
            if json.dumps(self.settings.get(name)) != json.dumps(value)
        ]
        if changes:
            raise ValueError(
                f"{self.folder} holds a sweep with other settings: {'; '.join(changes)}. Nothing was changed. "
                "Repeat those settings, or name a new folder."
            )

    def chunks(self) -> list[tuple[int, range, xr.Dataset]]:
        """Each finished chunk, with its point of the grid and its samples."""
        matches = filter(None, (_CHUNK.fullmatch(path.name) for path in sorted(self.folder.iterdir())))
        return [(int(m[1]), range(int(m[2]), int(m[3])), read_netcdf(self.folder / m[0]).to_dataset()) for m in matches]

    def add(self, point: int, samples: range, chunk: xr.Dataset) -> None:
        """Keep one chunk."""
        path = self.folder / f"point-{point}-samples-{samples.start}-{samples.stop}.nc"
        if not path.exists():
            write_netcdf(chunk, path)
