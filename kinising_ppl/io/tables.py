"""Results as CSV."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import xarray as xr

from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.data.layout import Layout, flat_rows, row_numbers
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.files import PathLike, atomic
from kinising_ppl.inference.glauber.api import GlauberPosterior
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.models.network import Network
from kinising_ppl.replica.mismatched.theory import MismatchedTheory
from kinising_ppl.replica.theory import Theory


def _by_row(layout: Layout, values: np.ndarray, times: np.ndarray | None = None) -> pd.DataFrame:
    index = {} if layout.shape == () else {"trial": np.repeat(np.arange(layout.n_trials), layout.lengths)}
    index |= {"step": row_numbers(layout.lengths)} if times is None else {"time_s": times}
    return pd.DataFrame(
        values,
        pd.MultiIndex.from_frame(pd.DataFrame(index)),
        layout.names or [f"spin {i}" for i in range(values.shape[1])],
    )


def as_table(result: object) -> pd.DataFrame:
    """The table that stands for a result."""
    if isinstance(result, pd.DataFrame):
        return result
    if isinstance(result, xr.Dataset):
        return result.to_dataframe()
    if isinstance(result, Recording):
        times = result.row_times if result.bin_width else None
        trials = result._as_stored()
        return _by_row(trials, trials.entries(np.float32), times).astype("Int32")
    if isinstance(result, Flips | Traces | GlauberPosterior | SoftPosterior):
        return result.to_dataframe()
    if isinstance(result, Posterior):
        return _by_row(result.layout, flat_rows(result.magnetization).numpy())
    if isinstance(result, Theory | MismatchedTheory):
        dataset = result.to_xarray()
        return (dataset if dataset.dims else dataset.expand_dims("point")).to_dataframe()
    if hasattr(result, "summary"):
        return result.summary()
    network = getattr(result, "network", result)
    if isinstance(network, Network) and not network.batch_shape:
        names = network.names or [f"spin {i}" for i in range(network.n_spins)]
        return pd.DataFrame(network.couplings.detach().numpy(), pd.Index(names, name="target"), names)
    raise InputError(f"A {type(result).__name__} has no single table. Use save, or pass its to_xarray().")


def _as_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula. The readers take it off again.

    Readers also trim names, so one that starts or ends with a space or a line end gets an apostrophe on each side.
    """
    if not isinstance(cell, str):
        return cell
    if re.search(r"^\s|\s'*\Z", cell):
        return f"'{cell}'"
    return f"'{cell}" if re.match(r"[=+\-@']", cell) else cell


def export_csv(result: object, path: PathLike) -> None:
    """Write a table as UTF-8 CSV, atomically. Text that a spreadsheet would run, such as `=1+1`, stays text.

    It takes a DataFrame, a dataset, anything with a `summary`, a recording, flips or traces (which their readers read
    back), a posterior (its means), a theory, and a network or a fit (the couplings, a row for each target).

    Examples:
        >>> kp.export_csv(kp.Recording([[1], [0]], names=["=1+1"]), folder / "spins.csv")
        >>> (folder / "spins.csv").read_text().split()
        ["step,'=1+1", '0,1', '1,-1']
    """
    table = as_table(result)
    unnamed = table.index.names == [None] and table.index.dtype.kind == "i"
    table = table.reset_index(drop=unnamed, allow_duplicates=True).rename(columns=_as_text)
    for position in np.flatnonzero([dtype.kind in "OU" for dtype in table.dtypes]):
        table.isetitem(position, table.iloc[:, position].map(_as_text))
    # Python's writer quotes a carriage return only if that is how lines end.
    texts = [*table.columns, *table.select_dtypes(exclude="number").to_numpy().flat]
    line_end = "\r\n" if any("\r" in str(text) for text in texts) else "\n"
    with atomic(path) as temporary:
        table.to_csv(temporary, index=False, lineterminator=line_end)
