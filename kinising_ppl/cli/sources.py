"""The files that commands read."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import kinising_ppl as kp
from kinising_ppl.cli.options import Reader, numbers
from kinising_ppl.core.errors import InputError


def recording_from(path: Path, reader: Reader) -> kp.Recording:
    """The recording that the reader's flags describe."""
    from kinising_ppl.io.number_files import read_intervals

    options = _library_options(reader)
    units = options.pop("units")
    if options["start"] is not None:
        options["start"] = numbers("--start", options["start"], float)[0]
    if options["trials"] is not None and Path(options["trials"]).is_file():
        options["trials"] = read_intervals(options["trials"])
    recording = kp.read_recording(path, **options)
    return recording if units is None else recording.select(units=_units(units, recording.n_units, recording.names))


def _library_options(reader: Reader) -> dict[str, Any]:
    return reader | {name: False for name in ("time_column", "unit_column", "trial_column") if reader[name] == "none"}


def _units(text: str, n_units: int, names: tuple[str, ...] | None) -> list[int | str]:
    chosen: list[int | str] = []
    for word in text.split(","):
        if span := re.fullmatch(r"(\d*):(\d*)", word):
            chosen += range(n_units)[int(span[1] or 0) : int(span[2] or n_units)]
        else:
            chosen.append(int(word) if word.isdigit() and names is None else word)
    return chosen


def timed_data_from(path: Path, model: str, reader: Reader) -> kp.Flips | kp.Traces:
    """The flips or the traces that the reader's flags describe."""
    read: Callable[..., kp.Flips | kp.Traces] = kp.read_flips if model == "glauber" else kp.read_traces
    options = {name: value for name, value in _library_options(reader).items() if value is not None}
    units = options.pop("units", None)
    for name in options.keys() - inspect.signature(read).parameters.keys():
        raise InputError(f"--{name.replace('_', '-')} does not apply to --model {model}.")
    data = read(path, **options)
    return data if units is None else data.only(_units(units, data.n_spins, data.names))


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


def network_class(model: str) -> Any:
    """That of the family."""
    return getattr(kp, {"parallel": "KineticIsing", "glauber": "Glauber", "soft": "SoftSpins"}[model])


def network_from(path: Path, n_hidden: int | None, model: str = "parallel", **settings: object) -> Any:
    """A saved network or fit, or a square table or array of couplings. `settings` replace its own."""
    from kinising_ppl.core.families import data_family
    from kinising_ppl.io.number_files import read_couplings
    from kinising_ppl.models.network import Network

    if path.suffix.lower() == ".nc":
        stored = kp.load(path)
        network = getattr(stored, "network", stored)
        if not isinstance(network, Network):
            raise InputError(f"{path} holds a {type(stored).__name__}, not a network or a fit.")
        if data_family(network.family) != model:
            raise InputError(f"{path} holds a network of another family. Pass --model {data_family(network.family)}.")
        network = network.replace(**settings) if settings else network
    else:
        couplings, names = read_couplings(path)
        network = network_class(model)(couplings, names=names, **settings)
    if network.batch_shape:
        raise InputError(f"{path} holds a batch of networks, {network.batch_shape}. The command takes one.")
    return network if n_hidden is None else network.replace(n_hidden=n_hidden)
