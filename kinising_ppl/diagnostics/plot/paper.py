"""One figure for each table of `ensembles.experiments`. Bars span two standard errors each way."""

from collections.abc import Callable

import pandas as pd
from matplotlib.figure import Figure

from kinising_ppl.diagnostics.plot.ensembles import LABELS, phase_diagram
from kinising_ppl.diagnostics.plot.style import COLOURS, DASHES, curve, finish, new_figure, points


def _overlap(table: pd.DataFrame) -> Figure:
    ax = (figure := new_figure()).subplots()
    curve(ax, table.t, table.overlap_theory, "replica theory")
    curve(ax, table.t, table.overlap_stationary, "stationary value", 1)
    points(ax, table.t, table.overlap, table.overlap_mcse, "exact inference")
    finish(ax, "row t", "overlap Q", whole_x=True).set_title("7 seen and 10 hidden spins, k = 1")
    return figure


def _error(table: pd.DataFrame) -> Figure:
    ax = (figure := new_figure()).subplots()
    for series, (strength, rows) in enumerate(table.groupby("coupling_strength")):
        theory = rows[rows.error_counted.isna()]
        simulated = rows.dropna(subset="error_counted")
        curve(ax, theory.observed_fraction, theory.error_theory, f"theory, k = {strength:g}", series)
        label = f"exact inference, k = {strength:g}"
        points(ax, simulated.observed_fraction, simulated.error_counted, simulated.error_counted_mcse, label, series)
    finish(ax, LABELS["observed_fraction"], "Bayes error ε").set(title="8 hidden spins, row 10 of 20", ylim=(0, 0.52))
    return figure


def _densities(table: pd.DataFrame) -> Figure:
    figure = new_figure(12, 3.6)
    for ax, (strength, rows) in zip(figure.subplots(1, 3), table.groupby("coupling_strength"), strict=True):
        ax.step(
            rows.m, rows.density_theory, where="mid", color="black", linewidth=1, label="theory, mean over each bin"
        )
        points(ax, rows.m, rows.density, rows.density_mcse, "exact inference")
        ax.set(title=f"λ = 0.8, k = {strength:g}", ylim=(0, 1.3 * rows.density.max()))
        finish(ax, "magnetization m", "density p(m)")
    return figure


def _free_energy(table: pd.DataFrame) -> Figure:
    left, right = (figure := new_figure(9, 3.6)).subplots(1, 2)
    strength = table.coupling_strength
    curve(left, strength, table.free_energy_theory, "replica theory")
    points(left, strength, table.free_energy, table.free_energy_mcse, "exact inference")
    finish(left, LABELS["coupling_strength"], "free energy −⟨log P(s)⟩ / N").set_title(
        "32 seen and 8 hidden spins, T = 20"
    )
    curve(right, strength, 0 * strength, None)
    points(right, strength, table.free_energy - table.free_energy_theory, table.free_energy_mcse, None)
    finish(right, LABELS["coupling_strength"], "exact inference − theory")
    return figure


def _two_times(table: pd.DataFrame) -> Figure:
    figure = new_figure(9, 3.6)
    for ax, (symmetry, rows) in zip(figure.subplots(1, 2, sharey=True), table.groupby("symmetry"), strict=True):
        curve(ax, rows.other_time, rows.correlation_theory, "theory of S and C")
        curve(ax, rows.other_time, rows.overlap_theory, "theory of Q", 1)
        for series, (name, label) in enumerate(
            {"observed": "S, seen spins", "hidden": "C, hidden spins", "overlap": "Q, magnetizations"}.items()
        ):
            points(ax, rows.other_time + 0.2 * (series - 1), rows[name], rows[f"{name}_error"], label, series)
        finish(ax, "row t′", "correlation with row 10", whole_x=True).set_title(f"symmetry {symmetry:g}")
    return figure


def _bimodality(table: pd.DataFrame) -> Figure:
    ax = (figure := new_figure()).subplots()
    curve(ax, table.observed_fraction, table.critical_strength, None)
    ax.text(0.6, 1.3, "p(m) has two modes", ha="center")
    ax.text(0.35, 0.3, "one mode, at m = 0", ha="center")
    finish(ax, LABELS["observed_fraction"], "critical coupling strength $k_c$").set_ylim(bottom=0)
    return figure


def _symmetry(table: pd.DataFrame) -> Figure:
    figure = new_figure(12, 3.6)
    panels = [
        ("overlap", "overlap", "overlap Q"),
        ("error_counted", "error", "Bayes error ε"),
        ("free_energy", "free_energy", "free energy"),
    ]
    for ax, (name, theory, label) in zip(figure.subplots(1, 3), panels, strict=True):
        predicted = table[f"{theory}_theory"]
        if not predicted.hasnans:
            curve(ax, table.symmetry, predicted, "two-time theory")
            band = 2 * table[f"{theory}_theory_mcse"]
            ax.fill_between(table.symmetry, predicted - band, predicted + band, color="0.88")
        curve(ax, [-1, 1], [predicted[table.symmetry == 0].item()] * 2, "the paper's theory", 1)
        points(ax, table.symmetry, table[name], table[f"{name}_mcse"], "exact inference")
        finish(ax, LABELS["symmetry"], label, legend_at="upper center" if name == "overlap" else "lower center")
    figure.suptitle("32 seen and 8 hidden spins, k = 1")
    return figure


def _phases(table: pd.DataFrame) -> Figure:
    ax = (figure := new_figure(6.4, 4.6)).subplots()
    phase_diagram(table.set_index(["observed_fraction", "coupling_strength"]).to_xarray(), ax=ax).set(
        xscale="log", yscale="log"
    )
    for axis, ticks in ((ax.xaxis, [0.02, 0.05, 0.1, 0.2, 0.5, 1]), (ax.yaxis, [0.3, 1, 3, 10, 30])):
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    return figure


def _finite_size(table: pd.DataFrame) -> Figure:
    figure = new_figure(9, 3.6)
    panels = [("overlap", "overlap_theory", "Q"), ("error_expected", "error_theory", "ε")]
    for ax, (name, theory, symbol) in zip(figure.subplots(1, 2), panels, strict=True):
        ax.axhline(0, color="0.5", linewidth=0.8)
        for series, (strength, rows) in enumerate(table.groupby("coupling_strength")):
            x = 1 / (rows.n_observed + rows.n_hidden)
            gap = rows[name] - rows[theory]
            ax.plot(x, gap, color=COLOURS[series], linestyle=DASHES[series], linewidth=0.8)
            points(ax, x, gap, rows[f"{name}_mcse"], f"k = {strength:g}", series)
        finish(ax, "1 / N", f"{symbol}: exact inference − theory", legend_at="upper left")
        ax.set(xlim=(0, None), title="λ = 0.5")
    return figure


FIGURES: dict[str, Callable[[pd.DataFrame], Figure]] = {
    "figure_1": _overlap,
    "figure_2": _error,
    "figure_3": _densities,
    "free_energy": _free_energy,
    "two_times": _two_times,
    "bimodality": _bimodality,
    "symmetry": _symmetry,
    "phase_diagram": _phases,
    "finite_size": _finite_size,
}
