"""Plots of a fitted network."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.errors import InputError
from kinising_ppl.diagnostics.calls import is_called
from kinising_ppl.diagnostics.plot.edges import ends_of
from kinising_ppl.diagnostics.plot.style import (
    COLOURS,
    SIGNED,
    VEIL,
    curve,
    expect,
    finish,
    name_ticks,
    one_axes,
    points,
    several_axes,
)
from kinising_ppl.diagnostics.predictive import PredictiveCheck
from kinising_ppl.diagnostics.spike_statistics import STATISTICS
from kinising_ppl.evaluation.cross_validation import CrossValidation
from kinising_ppl.fitting.result import AnyFit, Fit
from kinising_ppl.learning.bayes.draws import are_draws, couplings_of, mean_network
from kinising_ppl.models.network import Network

_MOST_BARS = 300


def couplings(
    result: AnyFit | Network | ArviZData,
    *,
    limit: float | None = None,
    edges: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The coupling matrix, red above zero and blue below, up to `limit` each way. Dashes set the hidden spins apart.

    With `edges`, from `connections` or `Fit.edges`, the pairs that are not called are dimmed. Draws show their mean,
    dimmed where the central 95% of them include zero.

    Examples:
        >>> kp.plot.couplings(kp.KineticIsing.random(10, n_hidden=2, seed=0)).get_xlabel()
        'from spin'
    """
    is_sure = None
    if are_draws(result):
        lower, upper = np.quantile(couplings_of(result), [0.025, 0.975], axis=(0, 1))
        is_sure = (lower > 0) | (upper < 0)
        result = mean_network(result)
    network = result.network if isinstance(result, AnyFit) else result
    if not isinstance(network, Network):
        raise InputError(
            f"This plot takes a Fit or a KineticIsing, or another family's, but got {type(result).__name__}."
        )
    if network.batch_shape:
        raise InputError(f"This plot takes one network, but got a batch {network.batch_shape}. Pass it to to_arviz.")
    if edges is not None:
        is_sure = np.zeros((network.n_spins,) * 2, dtype=bool)
        sources, targets = ends_of(
            edges[is_called(edges) & (edges.get("kind", "seen") != "unrecorded")], network.names, network.n_spins
        )
        is_sure[targets, sources] = True
    ax = one_axes(ax, (5.4, 4.4))
    matrix = network.couplings.detach().numpy()
    limit = limit or float(np.quantile(np.abs(matrix), 0.998, method="higher")) or 1.0
    image = ax.imshow(matrix, cmap=SIGNED, vmin=-limit, vmax=limit, interpolation="none")
    ax.figure.colorbar(
        image, ax=ax, label="coupling", shrink=0.8, extend="both" if np.abs(matrix).max() > limit else "neither"
    )
    if is_sure is not None:
        veil = np.where(is_sure[..., None], 0.0, VEIL)
        ax.imshow(veil, interpolation="none")
    if 0 < network.n_hidden < network.n_spins:
        for line in (ax.axhline, ax.axvline):
            line(network.n_observed - 0.5, color="black", linestyle="--", linewidth=1)
    name_ticks(ax.xaxis, network.names, rotation=90)
    name_ticks(ax.yaxis, network.names)
    return finish(ax, "from spin", "onto spin")


def history(result: AnyFit, *, ax: Axes | None = None) -> Axes:
    """The objective over the iterations of a fit.

    Examples:
        >>> ax = kp.plot.history(kp.fit(kp.KineticIsing.random(4, seed=0).simulate(100, seed=0)))
    """
    if not isinstance(result, AnyFit):
        expect(result, Fit)
    ax = one_axes(ax)
    ax.plot(
        np.arange(1, len(result.history) + 1),
        result.history.numpy(),
        color="black",
        marker="." if len(result.history) < 40 else None,
    )
    return finish(ax, "iteration", result.objective.replace(" of the", "\nof the") + " (nats)", whole_x=True)


def scores(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table of `score_baselines`, with bars of two standard errors of each difference from the fit.

    Examples:
        >>> spins = kp.KineticIsing.random(4, seed=0).simulate(200, seed=0)
        >>> ax = kp.plot.scores(kp.score_baselines(kp.fit(spins[:100]), spins[100:]))
    """
    expect(table, pd.DataFrame)
    ax = one_axes(ax, (7, 2.6))
    rows = np.arange(len(table))
    ax.errorbar(table.score, rows, xerr=2 * table.gain_error, fmt="o", color="black", markersize=5)
    ax.axvline(table.score.iloc[-1], color="0.6", linewidth=0.8)
    ax.set_yticks(rows, table.index)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.grid(axis="y", color="0.9")
    ax.locator_params(axis="x", nbins=5)
    return finish(ax, "held-out log likelihood for each step", "model")


def cross_validation(result: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """Each candidate's held-out score less the best one's, with bars of two paired standard errors.

    Examples:
        >>> spins = kp.KineticIsing.random(4, seed=0).simulate(200, seed=0)
        >>> ax = kp.plot.cross_validation(kp.cross_validate(spins, [0, 1], seed=0))
    """
    expect(result, CrossValidation)
    ax = one_axes(ax)
    table = result.summary()
    ax.axhline(0, color="0.5", linewidth=0.8)
    by_penalty = table.groupby(["couplings", "self_couplings", "biases", "input_weights", "kind"], dropna=False)
    for series, (_, rows) in enumerate(by_penalty):
        size = rows.couplings.iloc[0]
        label = f"penalty {'from the data' if np.isnan(size) else f'{size:g}'}" if by_penalty.ngroups > 1 else None
        points(ax, rows.n_hidden + 0.06 * series, -rows.shortfall, rows.standard_error, label, series)
    ax.axvline(result.n_hidden, color="black", linestyle=":", linewidth=1, label="chosen")
    return finish(ax, "hidden spins", "held-out score less the best (nats a step)", whole_x=True)


def predictive(result: PredictiveCheck, *, ax: Sequence[Axes] | None = None) -> np.ndarray:
    """Simulated against real statistics, three in a row. Bars, where few enough, span the replicates.

    Three axes in `ax` get the first three statistics.

    Examples:
        >>> network = kp.KineticIsing.random(4, seed=0)
        >>> axes = kp.plot.predictive(kp.predictive_check(network, network.simulate(100, seed=0), seed=0))
    """
    expect(result, PredictiveCheck)
    n_rows = 1 if ax is not None and np.size(np.array(ax, dtype=object)) == 3 else len(result.observed) // 3
    axes = several_axes(ax, n_rows, 3, (11, 3.4 * n_rows))
    for axis, name in zip(axes, result.observed, strict=False):
        title = STATISTICS.get(name, name.replace("_", " "))
        observed = result.observed[name].numpy()
        simulated = result.simulated[name].numpy()
        few = len(observed) <= _MOST_BARS
        if few:
            axis.vlines(observed, simulated.min(0), simulated.max(0), color="0.7", linewidth=1)
        axis.plot(
            observed, simulated.mean(0), "o", color=COLOURS[0], markersize=3.5 if few else 1.5, rasterized=not few
        )
        if len(observed):
            span = [observed.min(), observed.max()]
            curve(axis, span, span, "equal", 1)
        axis.locator_params(nbins=5)
        finish(axis, "real", "simulated", legend_at="upper left").set_title(title, fontsize="medium")
    if result.ran_away:
        axes[0].set_ylabel(
            f"simulated ({len(result.ran_away)} of {result.n_replicates} ran away,\nand were held stable)",
            color=COLOURS[1],
        )
    return axes
