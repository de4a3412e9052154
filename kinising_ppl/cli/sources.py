"""The files that commands read."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import kinising_ppl as kp
from kinising_ppl.core.errors import InputError


def recording_from(path: Path, reader: dict[str, Any]) -> kp.Recording:
    """The recording that the reader's flags describe."""
    from kinising_ppl.io.number_files import read_intervals

    options: dict[str, Any] = reader | {
        name: False for name in ("time_column", "unit_column", "trial_column") if reader[name] == "none"
    }
    units = options.pop("units")
    if options["trials"] is not None and Path(options["trials"]).is_file():
        options["trials"] = read_intervals(options["trials"])
    recording = kp.read_recording(path, **options)
    if units is None:
        return recording
    chosen: list[Any] = []
    for word in units.split(","):
        if span := re.fullmatch(r"(\d*):(\d*)", word):
            chosen += range(recording.n_units)[int(span[1] or 0) : int(span[2] or recording.n_units)]
        else:
            chosen.append(int(word) if word.isdigit() and recording.names is None else word)
    return recording.select(units=chosen)


def covariates_from(
    signals: list[Path], events: list[Path], window: list[float], positions: list[Path]
) -> dict[str, object]:
    """The covariates in these files, each named after its file."""
    if len(window) != 2:
        raise InputError(f"--event-window takes a start and a stop, such as -0.2,1, but got {len(window)} numbers.")
    covariates: dict[str, object] = {path.stem: kp.read_covariates(path) for path in signals}
    covariates |= {path.stem: kp.Position(kp.read_covariates(path)) for path in positions}
    for path in events:
        table = kp.read_covariates(path)
        if list(table) != ["time"]:
            raise InputError(f"{path.name} must hold event times alone. Give each kind of event a file of its own.")
        covariates[path.stem] = kp.Events(table.time.to_numpy(), (window[0], window[1]))
    if len(covariates) < len(signals) + len(events) + len(positions):
        raise InputError("A covariate is named after its file, and two files have the same name. Rename one.")
    return covariates


def network_from(path: Path, n_hidden: int | None) -> kp.KineticIsing:
    """A saved network or fit, or a square table or array of couplings."""
    from kinising_ppl.io.number_files import read_couplings

    if path.suffix.lower() == ".nc":
        stored = kp.load(path)
        network = getattr(stored, "network", stored)
        if not isinstance(network, kp.KineticIsing):
            raise InputError(f"{path} holds a {type(stored).__name__}, not a network or a fit.")
    else:
        couplings, names = read_couplings(path)
        network = kp.KineticIsing(couplings, names=names)
    if network.batch_shape:
        raise InputError(f"{path} holds a batch of networks, {network.batch_shape}. The command takes one.")
    return network if n_hidden is None else network.replace(n_hidden=n_hidden)
