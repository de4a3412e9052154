"""The calls of a table of pairs, and the lines with which a verdict leads."""

from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from kinising_ppl.analysis.connections.joint import connections
from kinising_ppl.analysis.drive.confounding import UnseenDrive
from kinising_ppl.analysis.drive.low_rank import MOST_FACTORS
from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.fitting.result import AnyFit

Calls: TypeAlias = pd.DataFrame | Literal[False] | None
_NAMED = 4  # pairs or units in a sentence


def is_called(edges: pd.DataFrame) -> pd.Series:
    """Which rows the table of `connections`, `Fit.edges` or `screen_connections` calls."""
    if not isinstance(edges, pd.DataFrame) or not {"source", "target", "p_value"} <= set(edges):
        raise InputError("This takes the table of Fit.edges, screen_connections or connections.")
    return edges.connected if "connected" in edges else edges.significant


def called(edges: pd.DataFrame) -> pd.DataFrame:
    """The rows between different spins that the table calls, the surest first, with the `sign` of each."""
    rows = edges[is_called(edges) & (edges.source != edges.target)]
    effect = next(name for name in ("sign", "score", "total", "coupling") if name in edges)
    return rows.assign(sign=np.sign(rows[effect])).sort_values("joint_p_value" if "connected" in edges else "p_value")


def with_arrows(rows: pd.DataFrame) -> list[str]:
    """The pairs of `called`, each with an arrow for its sign."""
    return [f"{row.source} {'→' if row.sign > 0 else '⊣'} {row.target}" for row in rows.itertuples()]


def table_of(result: AnyFit, edges: Calls) -> pd.DataFrame | str:
    """The table that was given, or by default that of `connections`; or else the reason why there is none."""
    if edges is False:
        return "No pair was tested."
    try:
        return connections(result) if edges is None else edges
    except InputError as refusal:
        return f"No pair was tested. {refusal}"


def _on_connections(edges: pd.DataFrame) -> str:
    seen = edges[edges.kind == "seen"] if "kind" in edges else edges
    rows = called(seen)
    if rows.empty:
        return f"Connected: none of the {len(seen):,} ordered pairs of seen units."
    pairs = listing(with_arrows(rows), _NAMED)
    sentence = (
        f"Connected: {len(rows):,} of {len(seen):,} ordered pairs of seen units, "
        f"{(rows.sign > 0).sum():,} excitatory (→) and {(rows.sign < 0).sum():,} inhibitory (⊣): {pairs}."
    )
    n_suspect = (rows.suspect != "").sum() if "suspect" in rows else 0
    return sentence + (f" The sorting is suspect in {n_suspect:,} of them." if n_suspect else "")


def _on_the_drive(result: AnyFit, drive: UnseenDrive) -> str:
    fitted = {
        f"{len(result.hidden)} hidden spin{'s' * (len(result.hidden) > 1)}": bool(result.hidden),
        "the inputs": result.network.n_inputs > 0,
        "a slow drift": result.drift_basis is not None,
    }
    modelled = " and ".join(name for name, is_there in fitted.items() if is_there)
    if not drive.rank:
        return f"Drive: the fit has {modelled}, and no other was found." if modelled else "Drive: none was found."
    locked = f", of which {drive.n_locked} repeat in every trial" if drive.n_locked else ""
    is_at_the_limit = drive.rank - drive.n_locked >= MOST_FACTORS
    factors = f"{drive.rank} factor{'s' * (drive.rank > 1)}{' or more' * is_at_the_limit}"
    return (
        f"Drive: {f'beside {modelled}, ' if modelled else ''}something unseen drives the units together "
        f"({factors}{locked}). The calls allow for it."
    )


def _on_the_undecided(edges: pd.DataFrame) -> str:
    reasons = edges.undecided[(edges.undecided != "") & (edges.source != edges.target)].value_counts()
    if reasons.empty:
        return "Undecided: no pair."
    return "Undecided: " + "; ".join(f"{count:,} where {reason}" for reason, count in reasons.items()) + "."


def leading_lines(result: AnyFit, edges: pd.DataFrame | str) -> list[str]:
    """What is connected, what drives the units, and what could not be decided."""
    if isinstance(edges, str):
        return [edges]
    lines = [_on_connections(edges)]
    if "undecided" in edges:
        lines += [
            f"Unrecorded: a cell that reaches {listing(rows.target, len(rows))} in turn explains their coincidences. "
            f"The table calls it “{name}”."
            for name, rows in list(edges[edges.kind == "unrecorded"].groupby("source", sort=False))[:_NAMED]
        ]
        lines += [_on_the_drive(result, result.unseen_drive), _on_the_undecided(edges)]
    return lines
