"""Plots of theory beside simulation. Bars span two standard errors each way."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.statistics import mean_and_error
from kinising_ppl.diagnostics import findings
from kinising_ppl.diagnostics.comparison import Comparison
from kinising_ppl.diagnostics.plot.style import as_text, curve, expect, finish, one_axes, points, several_axes
from kinising_ppl.ensembles.experiments import magnetization_histogram
from kinising_ppl.ensembles.theories import AnyTheory, error_on_each_row, on_each_row
from kinising_ppl.replica.mismatched.theory import MismatchedTheory
from kinising_ppl.replica.soft import SoftTheory
from kinising_ppl.replica.sparse import SparseTheory
from kinising_ppl.replica.theory import Theory
from kinising_ppl.replica.two_time.result import TwoTimeTheory

_N_BINS = 31
LABELS = {
    "observed_fraction": "observed fraction λ",
    "coupling_strength": "coupling strength k",
    "symmetry": "symmetry of the couplings",
    "n_observed": "seen spins",
    "n_hidden": "hidden spins",
    "n_steps": "steps T",
    "bias": "bias h",
    "self_coupling": "self-coupling",
    "in_degree": "parents of a spin",
    "duration": "duration",
    "step": "step",
    "assumed_strength": "assumed strength k",
    "correlation": "correlation ρ with the true couplings",
}


def _theory_of(result: Comparison | AnyTheory) -> AnyTheory | None:
    expect(result, Comparison, Theory, MismatchedTheory, TwoTimeTheory, SoftTheory, SparseTheory)
    theory = result.theory if isinstance(result, Comparison) else result
    if theory is not None and theory.observed_fraction.ndim:
        raise InputError(
            f"This plot takes the theory at one point, but got a batch {tuple(theory.observed_fraction.shape)}."
        )
    return theory


def _is_soft(result: Comparison | AnyTheory) -> bool:
    return result.study.model == "soft" if isinstance(result, Comparison) else isinstance(result, SoftTheory)


def _clock_of(result: Comparison | AnyTheory) -> tuple[np.ndarray, bool]:
    """The times of the rows, and whether they are more than the rows' numbers."""
    if isinstance(result, Comparison):
        return result.study.times, result.study.duration is not None
    if result.n_steps is None:
        raise InputError("A stationary theory has no rows to plot. Solve it with n_steps.")
    times = getattr(result, "times", None)
    return (np.arange(result.n_steps + 1), False) if times is None else (times.numpy(), True)


def _over_time(
    result: Comparison | AnyTheory, field: str, simulated: dict[str, str], ylabel: str, ax: Axes | None
) -> Axes:
    theory = _theory_of(result)
    time, is_continuous = _clock_of(result)
    ax = one_axes(ax)
    if theory is not None:
        values = on_each_row(theory, field, len(time))
        curve(ax, time, values, "stationary theory" if isinstance(theory, SoftTheory) else "replica theory")
        if (band := 2 * error_on_each_row(theory, field, len(time))).any():
            ax.fill_between(time, values - band, values + band, color="0.88")
    if isinstance(result, Comparison):
        by_network = result.study.by_network()
        spacing = time[1] if len(time) > 1 else 1
        for series, (name, label) in enumerate(simulated.items()):
            offset = 0.25 * spacing * (series - (len(simulated) - 1) / 2)
            points(ax, time + offset, *mean_and_error(by_network[name]), label, series)
    low, high = ax.get_ylim()
    if field == "overlap":  # it sags at both ends, and the error rises there, which leaves room for the legend
        ax.set_ylim(bottom=low - 0.1 * (high - low))
    else:
        ax.set_ylim(top=high + 0.2 * (high - low))
    place = "lower center" if field == "overlap" else "upper center"
    return finish(ax, "time" if is_continuous else "row t", ylabel, whole_x=not is_continuous, legend_at=place)


def overlap(result: Comparison | AnyTheory, *, ax: Axes | None = None) -> Axes:
    """Q on each row, from a comparison or from the theory alone.

    Examples:
        >>> kp.plot.overlap(kp.replica.solve(0.4, 1.0, n_steps=20)).get_xlabel()
        'row t'
    """
    return _over_time(result, "overlap", {"overlap": "simulation"}, "overlap Q", ax)


def error(result: Comparison | AnyTheory, *, ax: Axes | None = None) -> Axes:
    """The Bayes error on each row, from a comparison or from the theory alone.

    Examples:
        >>> ax = kp.plot.error(kp.replica.solve(0.4, 1.0, n_steps=20))
    """
    _theory_of(result)
    expected, label = (
        ("posterior variance", "mean squared error") if _is_soft(result) else ("expected from m", "error ε")
    )
    return _over_time(result, "bayes_error", {"error_counted": "counted", "error_expected": expected}, label, ax)


def error_curve(table: xr.Dataset | Comparison, *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """The counted error of a sweep along one axis `x`, beside the theory, with a series for each value of the others.

    By default `x` is the longest axis, shown as lambda if it counts spins. A comparison is plotted over its rows.

    Examples:
        >>> ax = kp.plot.error_curve(kp.sweep({"n_observed": [2, 4, 8]}, n_hidden=2, n_samples=20, seed=0))
    """
    expect(table, xr.Dataset, Comparison)
    if isinstance(table, Comparison):
        return error(table, ax=ax)
    if "error_counted" not in table or x not in (None, *table.dims):
        raise InputError(f"Expected the result of sweep, and x among its axes {list(table.dims)}, but got x={x!r}.")
    along = x or str(max(table.dims, key=lambda name: table.sizes[name]))
    shown = "observed_fraction" if x is None and along in ("n_observed", "n_hidden") else along
    ax = one_axes(ax)
    frame = table.to_dataframe().reset_index()
    others = [name for name in table.dims if name != along]
    for series, (values, rows) in enumerate(frame.groupby(others) if others else [((), frame)]):
        label = as_text(
            "".join(f", {name} = {value}".removesuffix(".0") for name, value in zip(others, values, strict=True))
        )
        rows = rows.sort_values(shown)
        if rows.error_theory.count():
            curve(ax, rows[shown], rows.error_theory, f"theory{label}", series)
        points(ax, rows[shown], rows.error_counted, rows.error_counted_mcse, f"simulation{label}", series)
    return finish(ax, LABELS.get(shown, as_text(shown)), "error ε at mid-time")


def density(result: Comparison | AnyTheory, *, t: int | None = None, ax: Axes | None = None) -> Axes:
    """p(m) on row `t`, by default the compared one or mid-time.

    Examples:
        >>> ax = kp.plot.density(kp.replica.solve(0.8, 0.6))
    """
    theory = _theory_of(result)
    ax = one_axes(ax)
    if t is None and isinstance(result, Comparison):
        t = result.t
    elif t is None and theory is not None and theory.n_steps is not None:
        t = theory.n_steps // 2
    reach = 1.0
    if _is_soft(result):
        mean_square = result.study.magnetization.square().mean() if isinstance(result, Comparison) else result.overlap
        reach = 3.5 * math.sqrt(mean_square + 1e-12)
    if isinstance(theory, TwoTimeTheory | SparseTheory):  # its law is sampled, so a mean over bins shows it best
        edges = np.linspace(-1, 1, _N_BINS + 1)
        ax.stairs(
            theory.cdf(edges, t=None if theory.n_steps is None else t).diff() * _N_BINS / 2,
            edges,
            baseline=None,
            color="black",
            label="replica theory",
        )
    elif theory is not None:
        m = reach * np.linspace(-0.99, 0.99, 400)
        has_no_rows = isinstance(result, Comparison) and theory.n_steps is None
        curve(ax, m, theory.density(m, t=None if has_no_rows else t), "replica theory")
    if isinstance(result, Comparison) and t is not None:
        table = magnetization_histogram(result.study, t, _N_BINS, reach)
        points(ax, table.m, table.density, table.density_mcse, "simulation")
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])  # with room for the legend
    where = ""
    if t is not None and (isinstance(result, Comparison) or result.n_steps is not None):
        times, is_continuous = _clock_of(result)
        where = f" at time {times[t]:g}" if is_continuous else f" on row {t}"
    return finish(ax, ("posterior mean m" if _is_soft(result) else "magnetization m") + where, "density p(m)")


def ecdf_difference(result: Comparison, *, ax: Axes | None = None) -> Axes:
    """The simulated less the theoretical distribution function of m, in a band that holds the whole curve by chance.

    Examples:
        >>> ax = kp.plot.ecdf_difference(kp.compare(kp.simulate_ensemble(8, 2, n_samples=30, seed=0)))
    """
    expect(result, Comparison)
    if result.theory is None or isinstance(result.theory, SoftTheory):
        raise InputError("ecdf_difference needs a theory of binary spins. Use plot.density.")
    ax = one_axes(ax)
    found = findings.ecdf_difference(result.study, result.theory, result.t)
    width = np.quantile(found.chance_distances, 1 - result.level)
    ax.axhspan(-width, width, color="0.88", label=f"{100 * (1 - result.level):g}% simultaneous band")
    ax.axhline(0, color="0.5", linewidth=0.8)
    curve(ax, findings.ECDF_GRID, found.difference, "simulation − theory")
    ax.margins(y=0.3)
    return finish(ax, f"magnetization m on row {result.t}", "difference of distribution functions")


def calibration(result: Comparison, *, ax: Axes | None = None) -> Axes:
    """How much more often the true spin is +1 than the posterior says, in ten bins of equal count.

    Examples:
        >>> ax = kp.plot.calibration(kp.compare(kp.simulate_ensemble(8, 2, n_samples=30, seed=0)))
    """
    expect(result, Comparison)
    if _is_soft(result):
        raise InputError(
            "plot.calibration does not apply to soft spins. plot.error shows their variance beside the error."
        )
    ax = one_axes(ax)
    table = findings.calibration_table(result.study)
    curve(ax, [0, 1], [0, 0], "calibrated")
    points(ax, table.predicted, table.actual - table.predicted, table.error, result.study.method)
    ax.margins(y=0.25)  # room for the legend
    return finish(ax, "posterior probability (1 + m) / 2", "share of +1, less that probability")


def comparison(result: Comparison, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """Q(t), the error and p(m) side by side, on three axes.

    Examples:
        >>> len(kp.plot.comparison(kp.compare(kp.simulate_ensemble(8, 2, n_samples=30, seed=0))))
        3
    """
    expect(result, Comparison)
    axes = several_axes(ax, 1, 3, (12, 3.6))
    study = result.study
    for draw, axis in zip((overlap, error, density), axes, strict=True):
        draw(result, ax=axis)
    axes[1].set_title(
        f"{study.n_observed} seen and {study.n_hidden} hidden spins, "
        f"{'' if study.has_own_networks else f'k = {study.coupling_strength:g}, '}"
        f"{study.n_samples:,} networks",
        fontsize="medium",
    )
    return axes


def phase_diagram(table: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The Bayes error of `replica.phase_diagram`, with the region of two solutions and where the winner changes.

    Examples:
        >>> ax = kp.plot.phase_diagram(kp.replica.phase_diagram(np.linspace(0.1, 1, 6), np.linspace(1, 10, 6)))
    """
    expect(table, xr.Dataset)
    if "two_solutions" not in table or min(table.sizes.values()) < 2:
        raise InputError("Expected the result of replica.phase_diagram, with at least two values on each axis.")
    ax = one_axes(ax, (6, 4.4))
    table = table.transpose("coupling_strength", "observed_fraction")
    grid = (table.observed_fraction.values, table.coupling_strength.values)
    two = table.two_solutions.values
    filled = ax.contourf(*grid, table.bayes_error.values.clip(0, 0.5), levels=np.linspace(0, 0.5, 11), cmap="Blues")
    ax.figure.colorbar(filled, ax=ax, label="Bayes error ε")
    if two.any() and not two.all():
        ax.contour(*grid, two.astype(float), levels=[0.5], colors="black", linestyles="--", linewidths=1.2)
        curve(ax, [], [], "edge of the region with two solutions", 1)
    gap = np.ma.masked_where(~two, table.free_energy_gap.values)
    if two.any() and gap.min() < 0 < gap.max():
        ax.contour(*grid, gap, levels=[0], colors="black", linewidths=1.6)
        curve(ax, [], [], "the winner changes")
    finish(ax, LABELS["observed_fraction"], LABELS["coupling_strength"])
    if ax.get_legend():
        ax.legend(loc="lower left", fontsize="small", framealpha=0.95)
    return ax
