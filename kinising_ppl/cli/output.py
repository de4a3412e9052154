"""What the commands print, and where they write."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import kinising_ppl as kp
from kinising_ppl.cli.options import MAY_OVERWRITE, READER_FLAGS
from kinising_ppl.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from kinising_ppl.core.data.layout import Spins

# `units=` is left as it is: messages mean the argument of `select` by it.
_FLAGS = "|".join(
    [
        *(name for name in READER_FLAGS if name != "units"),
        "method",
        "e_step",
        "initial",
        "max_iterations",
        "n_hidden",
        "model",
        "duration",
        "step",
        "start",
        "ties",
        "state_column",
        "leak",
        "activation",
    ]
)
_RAISED = "max_iterations|target_accept|n_iterations|n_draws|n_hidden"


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def in_flags(message: str) -> str:
    """A message of the library, with its `option=value` written as the command takes it."""
    message = (
        message.replace("header=True", "--header")
        .replace("header=False", "--no-header")
        .replace("method='gibbs' (--posterior gibbs)", "--posterior gibbs")
        .replace("drift='auto' (--drift auto)", "--drift auto")
        .replace("drift=False", "--drift none")
        .replace("reading_noise=True (--reading-noise)", "--reading-noise")
        .replace("reading_noise=True", "--reading-noise")
        .replace("_column=False", "_column=none")
    )
    message = re.sub(rf"\b(Raise|Lower) ({_RAISED})\b(?!=)", lambda found: f"{found[1]} {_flag(found[2])}", message)
    message = re.sub(rf"\b({_FLAGS})=(?=[^\s,.)])", lambda found: f"{_flag(found[1])} ", message)  # with a value
    return re.sub(rf"\b({_FLAGS})=", lambda found: _flag(found[1]), message)


def _plain(value: object) -> Any:
    """Strict JSON: what is not finite becomes null."""
    import pandas as pd

    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return _plain(_with_index_as_columns(value).to_dict("records"))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def _with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=table.index.names == [None])


def _text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def show(
    as_json: bool, facts: Mapping[str, object], table: pd.DataFrame | None = None, notes: Collection[str] = ()
) -> None:
    """Print notes, a table and named facts, or all of them as one JSON object."""
    notes = [in_flags(note) for note in notes]
    if as_json:
        answer = dict(facts)
        if table is not None:
            answer["table"] = table
        if notes:
            answer["notes"] = notes
        print(json.dumps(_plain(answer)))
        return
    if notes:
        print("\n".join(notes), end="\n\n")
    if table is not None:
        print(
            _with_index_as_columns(table).to_string(index=False, float_format="{:.4f}".format, max_rows=60),
            end="\n\n",
        )
    given = {name.replace("_", " "): value for name, value in _plain(facts).items() if value not in (None, [])}
    for name, value in given.items():
        print(f"{name:<{max(map(len, given))}}  {_text(value)}")


def check_target(path: Path | None, suffixes: Collection[str] | None, *sources: Path | None) -> None:
    """Refuse, before any work, a file that exists, cannot be written or is being read. Without suffixes, a folder."""
    if path is None:
        return
    if suffixes is not None and (path.suffix.lower() not in suffixes or path.is_dir()):
        raise InputError(f"The output must be a file ending in one of {', '.join(suffixes)}, but got {path}.")
    from kinising_ppl.core.files import as_path, check_writable

    check_writable(path if suffixes is None else as_path(path).resolve().parent)
    if any(source is not None and as_path(source).resolve() == as_path(path).resolve() for source in sources):
        raise InputError(f"The output {path} is also an input or another output. Choose another name.")
    if suffixes is not None and as_path(path).exists() and not MAY_OVERWRITE.get():
        raise InputError(f"{path} exists already. Give another --out, or pass --overwrite to replace it.")


def write(result: object, path: Path | None, array: Spins | None = None) -> None:
    """Write a result in the format of the path's suffix: `.nc`, `.csv`, or `.npy` for its array."""
    if path is None:
        return
    if path.suffix.lower() != ".npy":
        (kp.save if path.suffix.lower() == ".nc" else kp.export_csv)(result, path)
        return
    import numpy as np

    from kinising_ppl.core.files import atomic

    if array is None or isinstance(array, list):
        raise InputError("Trials of unequal length make no single array. Write .csv or .nc instead.")
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.save(file, array.numpy())
