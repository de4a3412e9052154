"""What the commands print, and where they write."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import kinising_ppl as kp
from kinising_ppl.cli.options import READER_FLAGS
from kinising_ppl.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# `units=` is left as it is: messages mean the argument of `select` by it.
_FLAGS = "|".join(
    [*(name for name in READER_FLAGS if name != "units"), "method", "e_step", "initial", "max_iterations", "n_hidden"]
)
_RAISED = "max_iterations|target_accept|n_iterations|n_draws|n_hidden"


def in_flags(message: str) -> str:
    """A message of the library, with its `option=value` written as the command takes it."""
    message = (
        message.replace("header=True", "--header")
        .replace("header=False", "--no-header")
        .replace("_column=False", "_column=none")
    )
    message = re.sub(
        rf"\b(Raise|Lower|Try a larger) ({_RAISED})\b(?!=)", lambda m: f"{m[1]} --{m[2].replace('_', '-')}", message
    )
    return re.sub(
        rf"\b({_FLAGS})=(?=(\S?))", lambda m: f"--{m[1].replace('_', '-')}" + " " * (m[2] not in ",.)"), message
    )


def _plain(value: Any) -> Any:
    """Strict JSON: what is not finite becomes null."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "to_dict"):
        return _plain(value.reset_index(drop=value.index.names == [None]).to_dict("records"))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return (
        None
        if isinstance(value, float) and not math.isfinite(value)
        else str(value)
        if isinstance(value, Path)
        else value
    )


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return (
        f"{value:.6g}" if isinstance(value, float) else ("no", "yes")[value] if isinstance(value, bool) else str(value)
    )


def show(as_json: bool, facts: dict[str, Any], table: pd.DataFrame | None = None, notes: Collection[str] = ()) -> None:
    """Print notes, a table and named facts, or all of them as one JSON object."""
    notes = [in_flags(note) for note in notes]
    if as_json:
        print(
            json.dumps(
                _plain({**facts, **({} if table is None else {"table": table}), **({"notes": notes} if notes else {})})
            )
        )
        return
    if notes:
        print("\n".join(notes), end="\n\n")
    if table is not None:
        print(
            table.reset_index(drop=table.index.names == [None]).to_string(
                index=False, float_format="{:.4f}".format, max_rows=60
            ),
            end="\n\n",
        )
    given = {name.replace("_", " "): value for name, value in _plain(facts).items() if value not in (None, [])}
    for name, value in given.items():
        print(f"{name:<{max(map(len, given))}}  {_text(value)}")


def check_target(path: Path | None, suffixes: Collection[str] | None, *sources: Path | None) -> None:
    """Refuse, before any work, a file that cannot be written or that is being read. Without suffixes it is a folder."""
    if path is None:
        return
    if suffixes is not None and (path.suffix.lower() not in suffixes or path.is_dir()):
        raise InputError(f"The output must be a file ending in one of {', '.join(suffixes)}, but got {path}.")
    from kinising_ppl.core.files import as_path, check_writable

    check_writable(path if suffixes is None else as_path(path).resolve().parent)
    if any(source is not None and as_path(source).resolve() == as_path(path).resolve() for source in sources):
        raise InputError(f"The output {path} is also an input or another output. Choose another name.")


def write(result: Any, path: Path | None, array: Any = None) -> None:
    """Write a result in the format of the path's suffix: `.nc`, `.csv`, or `.npy` for its array."""
    if path is None:
        return
    if path.suffix.lower() != ".npy":
        (kp.save if path.suffix.lower() == ".nc" else kp.export_csv)(result, path)
        return
    import numpy as np

    from kinising_ppl.core.files import atomic

    if isinstance(array, list):
        raise InputError("Trials of unequal length make no single array. Write .csv or .nc instead.")
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.save(file, array.numpy())
