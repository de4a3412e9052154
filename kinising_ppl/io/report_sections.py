"""The parts of a report on edges and on draws. Each adds its figures, and returns what its template shows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from kinising_ppl.analysis.connections.cells.result import unrecorded_cells
from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.families import SPINS
from kinising_ppl.core.spike_times.correlograms import refusal
from kinising_ppl.diagnostics import plot
from kinising_ppl.diagnostics.calls import called, with_arrows
from kinising_ppl.diagnostics.hidden_summary import summarise_hidden
from kinising_ppl.diagnostics.plot.style import new_figure, new_panels
from kinising_ppl.diagnostics.plot.units import MOST_UNITS
from kinising_ppl.diagnostics.spike_checks import bits_per_spike, time_rescaling
from kinising_ppl.diagnostics.tuning import tuning_curves
from kinising_ppl.fitting.result import AnyFit, Fit
from kinising_ppl.learning.bayes.draws import couplings_of, mean_network

_MOST_CELLS = 8
_MOST_CORRELOGRAMS = 120
_CORRELOGRAMS_IN_A_FIGURE = 24
_MOST_COUPLINGS = 30


def cells(table: pd.DataFrame) -> dict[str, Sequence[object]]:
    """A table as text."""
    rows = [
        [f"{cell:.4f}".replace("nan", "") if isinstance(cell, float) else cell for cell in row]
        for row in table.itertuples()
    ]
    return {"header": [str(name or "").replace("_", " ") for name in (table.index.name, *table.columns)], "rows": rows}


def figure_for_couplings(n_spins: int) -> Figure:
    """An empty figure of a size that suits the matrix."""
    side = min(9.0, 4.5 + 0.08 * n_spins)
    return new_figure(side + 1, side)


def _effects(rows: pd.DataFrame) -> dict[str, Sequence[object]]:
    """The table to print: the gain at the peak and the transmission, each with its interval."""

    def with_bounds(values: pd.DataFrame, form: str) -> list[str]:
        return [
            "" if np.isnan(size) else f"{size:{form}} ({low:{form}} to {high:{form}})"
            for size, low, high in values.values
        ]

    gains, transmissions = (rows[[name, f"{name}_lower", f"{name}_upper"]] for name in ("effect", "transmission"))
    table = {
        "gain": with_bounds(np.exp(gains), ".2f"),
        "transmission": with_bounds(transmissions, "+.2%"),
        "latency (ms)": [f"{1000 * latency:.1f}" for latency in rows.latency],
        "q": [f"{q:.1g}" for q in rows.joint_q_value],
        "suspect": rows.suspect.fillna("").tolist(),
    }
    return cells(pd.DataFrame(table, pd.Index(with_arrows(rows), name="pair")))


def edges_section(edges: pd.DataFrame, result: AnyFit, figures: dict[str, Figure]) -> dict[str, object]:
    """The graph, and the correlograms if the recording has any."""
    figures["graph"] = new_figure(6.5, 6.5)
    plot.graph(edges, result.unseen_drive, ax=figures["graph"].subplots())
    data = result.data
    summary = "Each call is at the table's false discovery rate, and allows for what drives the units together."
    if "identified" in edges and (n_marked := (~edges.identified & (edges.kind != "unrecorded")).sum()):
        summary += f" In {n_marked:,} of the table's {len(edges):,} rows, the data does not fix the coupling."
    rows = called(edges).query("kind == 'seen'")
    names = []
    if not isinstance(data, Recording) or refusal(data):
        return {"summary": summary, "correlograms": []}
    n_shown = min(len(rows), _MOST_CORRELOGRAMS)
    for first in range(0, n_shown, _CORRELOGRAMS_IN_A_FIGURE):
        part = rows.iloc[first : first + _CORRELOGRAMS_IN_A_FIGURE]
        names.append(f"correlograms {first}")
        figures[names[-1]], axes = new_panels(len(part), 1.7)
        plot.correlograms(data, part, most=len(part), ax=axes)
    if n_shown < len(rows):
        summary += f" The surest {n_shown} have their correlograms below, and kp.plot.correlograms draws any others."
    effects = _effects(rows.head(n_shown)) if n_shown and "effect" in rows else None
    found = unrecorded_cells(result)[:_MOST_CELLS] if (edges.kind == "unrecorded").any() else []
    for cell in found:
        figures[cell.name] = new_figure(10, 3)
        plot.unrecorded_cell(cell, data, ax=figures[cell.name].subplots(1, 2))
    return {"summary": summary, "correlograms": names, "effects": effects, "cells": [cell.name for cell in found]}


def spikes_section(fit: Fit, held_out: SpinData | None, figures: dict[str, Figure]) -> dict[str, object]:
    """Each unit's scores on the held-out data, the place fields, and the summary of the hidden spins."""
    section: dict[str, object] = {"hidden": cells(summarise_hidden(fit)) if fit.hidden else None}
    if held_out is not None and fit.network.emission != SPINS:
        section["units"] = cells(bits_per_spike(fit, held_out))
    elif held_out is not None:
        tests = time_rescaling(fit, held_out)
        figures["rescaling"] = new_figure(7, 3.2)
        plot.time_rescaling(fit, held_out, ax=figures["rescaling"].subplots())
        section["units"] = cells(bits_per_spike(fit, held_out).join(tests[["distance", "q_value", "rejected"]]))
        section["rescaling"] = f"It rejects {tests.rejected.sum():,} of {tests.p_value.count():,} units."
    section["places"] = places = {name: f"tuning to {name}" for name in fit.data.place_bases or ()}
    for name, key in places.items():
        curves = tuning_curves(fit, name)
        figures[key], axes = new_panels(min(curves.sizes["unit"], MOST_UNITS), 1.9)
        plot.tuning_curves(curves, ax=axes)
    return section


def posterior_section(draws: ArviZData, figures: dict[str, Figure]) -> dict[str, object]:
    """The mean couplings, and a table of the surest."""
    network = mean_network(draws)
    values = couplings_of(draws)
    figures["posterior"] = figure_for_couplings(network.n_spins)
    plot.couplings(draws, ax=figures["posterior"].subplots())
    labels = network.names or range(network.n_spins)
    flat = values.reshape(-1, network.n_spins**2)
    lower, upper = np.quantile(flat, [0.025, 0.975], axis=0)
    pairs = pd.Index([f"{source} → {target}" for target in labels for source in labels], name="pair")
    table = pd.DataFrame(
        {"mean": flat.mean(0), "standard_deviation": flat.std(0), "2.5%": lower, "97.5%": upper}, pairs
    )
    surest = (table["mean"].abs() / table.standard_deviation).nlargest(_MOST_COUPLINGS).index
    summary = f"{values.shape[0]} chain(s) of {values.shape[1]:,} draws, by the method {draws.attrs['method']!r}."
    if "r_hat" in draws.attrs:
        summary += f" The largest R-hat is {draws.attrs['r_hat']:.3f}."
    return {"summary": summary, "surest": cells(table.loc[surest])}
