"""One self-contained HTML page about a fit, or about draws."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping
from contextlib import suppress
from typing import cast

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from kinising_ppl import __version__
from kinising_ppl.analysis.plans.hidden_error import plan_experiment
from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.data.any_family import AnyData
from kinising_ppl.core.data.continuous import TimedData
from kinising_ppl.core.data.covariates import Events
from kinising_ppl.core.data.encoding import count_seen
from kinising_ppl.core.data.trials import SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import PARALLEL, family_of
from kinising_ppl.core.files import PathLike, atomic
from kinising_ppl.diagnostics import plot
from kinising_ppl.diagnostics.arrow import has_a_cheap_entropy_production, on_the_arrow_of_time
from kinising_ppl.diagnostics.calls import Calls, leading_lines, table_of
from kinising_ppl.diagnostics.plot.continuous import first_stretch
from kinising_ppl.diagnostics.plot.style import new_figure, new_panels
from kinising_ppl.diagnostics.predictive import PredictiveCheck, predictive_check
from kinising_ppl.diagnostics.verdict import affordable_check, unit_of, verdict
from kinising_ppl.evaluation.baselines import score_at_constant_rates, score_baselines
from kinising_ppl.fitting.contrast import Contrast
from kinising_ppl.fitting.result import AnyFit, Fit
from kinising_ppl.io.figures import any_script
from kinising_ppl.io.inspection import inspect_recording
from kinising_ppl.io.report_sections import (
    cells,
    edges_section,
    figure_for_couplings,
    posterior_section,
    spikes_section,
)
from kinising_ppl.learning.bayes.draws import are_draws, mean_network
from kinising_ppl.learning.bayes.hidden import hidden_posterior
from kinising_ppl.learning.fitted import TimedModel

_MOST_VECTOR_LINES = 60  # a line for each of hundreds of units would take tens of megabytes
_ROWS_SHOWN = 500
_MOST_VARYING_COUPLINGS = 12
_MOST_CHANGES = 30
_DRAWS_OF_HIDDEN_SPINS = 50


def _embedded(figure: Figure) -> str:
    """SVG with text as text, so that the browser's fonts draw names in any script. In an image it can run nothing."""
    buffer = io.BytesIO()
    for axes in figure.axes:
        if len(axes.lines) > _MOST_VECTOR_LINES:
            for line in axes.lines:
                line.set_rasterized(True)
    with matplotlib.rc_context({"svg.fonttype": "none"}), any_script():
        figure.savefig(buffer, format="svg", dpi=150)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _activity_in_time(result: TimedModel) -> Figure:
    heights = [min(8.0, 1 + 0.25 * result.data.n_spins)] + [0.6 + 0.7 * min(len(result.hidden), 8)] * bool(
        result.hidden
    )
    figure = new_figure(10, sum(heights) + 0.6)
    axes = figure.subplots(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    during = first_stretch(result.data)
    plot.raster(result.data, during=during, ax=axes[0])
    if result.hidden:
        plot.posterior(result.posterior, during=during, columns=result.hidden, ax=[axes[1]])
    return figure


def _activity(result: Fit) -> Figure:
    n_hidden = len(result.hidden)
    n_units = result.data.n_units
    steps = slice(_ROWS_SHOWN)
    heights = [min(6.0, 1.2 + 0.11 * n_units)]
    if n_hidden:
        heights.append(min(4.0, 0.5 + 0.2 * n_hidden))
    figure = new_figure(10, sum(heights) + 0.6)
    axes = figure.subplots(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    plot.raster(result.data, steps=steps, ax=axes[0])
    if n_hidden:
        plot.posterior(result.posterior, steps=steps, columns=result.hidden, ax=[axes[1]])
        axes[1].images[0].set_extent((*axes[0].get_xlim(), *axes[1].get_ylim()))
        axes[1].set(xlim=axes[0].get_xlim(), xlabel=axes[0].get_xlabel())
    return figure


def _responses(result: Fit, held_out: SpinData | None, unit: str) -> dict[str, Figure]:
    """The figures that only some fits have."""
    figures = {}
    if result.lag_basis is not None:
        figures["filters"] = new_figure(10, 3.4)
        plot.filters(result, ax=figures["filters"].subplots(1, 2))
    if result.drift_basis is not None:
        figures["drift"] = new_figure(10, 3)
        plot.drift(result, ax=figures["drift"].subplots())
    if (varying := result.varying_couplings) is not None:
        figures["varying"], axes = new_panels(min(len(varying.tests), _MOST_VARYING_COUPLINGS), 1.9)
        plot.varying_couplings(result, most=_MOST_VARYING_COUPLINGS, ax=axes)
    if result.hidden:
        figures["hidden"] = new_figure(10, 2.6)
        plot.hidden_states(result, ax=figures["hidden"].subplots())
    if held_out is not None and (score := result.score(held_out, unit=unit)).by_spin is not None:
        figures["units"] = new_figure(10, 2.8)
        plot.spin_scores(result, score, score_at_constant_rates(result, held_out, unit), ax=figures["units"].subplots())
    return figures


def _predictive(check: PredictiveCheck) -> Figure:
    n_rows = len(check.observed) // 3
    figure = new_figure(10, 3.2 * n_rows)
    plot.predictive(check, ax=figure.subplots(n_rows, 3))
    return figure


def _around_events(result: Fit, events: Mapping[str, Events]) -> dict[str, Figure]:
    """A figure for each kind of event that the training data has, from half a window before its response."""
    figures = {}
    for name, given in events.items() if result.hidden else ():
        start, stop = given.window
        figure = new_figure(6, 3)
        with suppress(InputError):
            ax = plot.around_events(result, given.times, (start - (stop - start) / 2, stop), ax=figure.subplots())
            ax.set_title(name, parse_math=False)
            figures[f"around {name}"] = figure
    return figures


def write_page(template: str, path: PathLike, figures: dict[str, Figure], **contents: object) -> None:
    environment = jinja2.Environment(loader=jinja2.PackageLoader("kinising_ppl.io"), autoescape=True)
    images = {name: _embedded(figure) for name, figure in figures.items()}
    page = environment.get_template(template).render(figures=images, version=__version__, **contents)
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _write_draws(
    draws: ArviZData, path: PathLike, check: PredictiveCheck | None, remarks: tuple[str, ...], **contents: object
) -> None:
    check = check or predictive_check(draws, seed=0)
    figures = {"predictive": _predictive(check)}
    posterior = posterior_section(draws, figures)
    if hidden := mean_network(draws).hidden:
        figures["hidden"] = new_figure(10, min(4.0, 1.2 + 0.2 * len(hidden)))
        spins = hidden_posterior(draws, n_draws=_DRAWS_OF_HIDDEN_SPINS, seed=0)
        plot.posterior(spins, steps=slice(_ROWS_SHOWN), columns=hidden, ax=[figures["hidden"].subplots()])
    problems = [*remarks] if draws.attrs["converged"] else [draws.attrs["problems"], *remarks]
    write_page(
        "draws.html", path, figures, posterior=posterior, check=cells(check.summary()), problems=problems, **contents
    )


def _facts_of(result: AnyFit) -> dict[str, object]:
    facts: dict[str, object] = {"trials": result.data.n_trials, "hidden_spins": len(result.hidden)}
    if isinstance(result.data, TimedData):
        return facts | {"duration": result.data.total_duration}
    values = result.data.values
    active = float((values == 1).sum() / count_seen(values))
    return facts | {"bins": len(values), "share_active": active, "drift": "no" if result.drift_basis is None else "yes"}


def _write_contrast(change: Contrast, path: PathLike, remarks: tuple[str, ...], **contents: object) -> None:
    figures = {name: new_figure(10, 4.4) for name in list(change.fits)[1:]}
    for name, figure in figures.items():
        plot.contrast(change, name, ax=figure.subplots(1, 2))
    conditions = pd.DataFrame.from_dict({name: _facts_of(result) for name, result in change.fits.items()}, "index")
    surest = change.summary().head(_MOST_CHANGES)
    surest.index = pd.Index([f"{row.source} → {row.target}" for row in surest.itertuples()], name="pair")
    entropy = None
    with suppress(InputError):
        if all(map(has_a_cheap_entropy_production, change.fits.values())):
            entropy = cells(change.entropy_production())
    problems = [*remarks]
    for name, result in change.fits.items():
        problems += [
            f"In “{name}”: {note}" for note in result.notes + ("The fit did not converge.",) * (not result.converged)
        ]
    write_page(
        "contrast.html",
        path,
        figures,
        change=change,
        verdict=verdict(change),
        compared=list(figures),
        entropy=entropy,
        conditions=cells(conditions.rename_axis("condition")),
        surest=cells(
            surest[["condition", "first", "second", "difference", "lower", "upper", "q_value", "significant"]]
        ),
        problems=problems,
        **contents,
    )


def write_report(
    result: AnyFit | Contrast | ArviZData,
    path: PathLike,
    *,
    scores: pd.DataFrame | None = None,
    unit: str | None = None,
    title: str = "Kinetic Ising fit",
    tables: dict[str, pd.DataFrame] | None = None,
    remarks: tuple[str, ...] = (),
    held_out: AnyData | None = None,
    check: PredictiveCheck | None = None,
    edges: Calls = None,
    draws: ArviZData | None = None,
    events: Mapping[str, Events] | None = None,
) -> None:
    """Write a verdict, the couplings, the hidden spins, convergence, scores and predictive checks as one HTML file.

    It costs up to 39 simulations of the training data.

    Args:
        result: the fit. Draws from `sample_couplings` or `to_arviz`, and a `Contrast`, get shorter pages.
        path: the file to write.
        scores: from `score_baselines`, which is called by default if there is held-out data.
        unit: that of the scores, if they do not record it.
        title: the heading.
        tables: further tables, by their headings.
        remarks: further warnings to show.
        held_out: the data that was scored, for each unit's score, for signs of drift and for the arrow of time.
        check: from `predictive_check`, if one was made already.
        edges: from `connections`, which is called by default, or from `Fit.edges`. With False, no pair is tested.
        draws: a posterior to show beside the fit.
        events: by name, those around which to show the hidden spins.

    Examples:
        >>> kp.write_report(kp.fit(kp.KineticIsing.random(4, seed=0).simulate(100, seed=0)), folder / "report.html")
    """
    extras = {heading: cells(table) for heading, table in (tables or {}).items()}
    if isinstance(result, Contrast):
        _write_contrast(result, path, remarks, title=title, tables=extras)
        return
    if are_draws(result):
        if family_of(result):
            raise InputError("In continuous time, write_report takes a fit. Pass any draws beside it, as draws=.")
        _write_draws(result, path, check, remarks, title=title, tables=extras)
        return
    result = AnyFit.of(result)
    network = result.network
    unit = unit_of(scores, unit)
    if scores is None and held_out is not None:
        scores = score_baselines(result, held_out, unit=unit)
    check = check or affordable_check(result)
    figures = {
        "couplings": figure_for_couplings(network.n_spins),
        "history": new_figure(6, 3),
        "predictive": _predictive(check),
    }
    around: dict[str, Figure] = {}
    plan = units = spikes = None
    if isinstance(result, Fit):
        step = "step"
        around = _around_events(result, events or {})
        figures |= {"activity": _activity(result), **_responses(result, cast(SpinData, held_out), unit), **around}
        plan = plan_experiment(result) if result.hidden and network.family == PARALLEL else None
        spikes = spikes_section(result, cast(SpinData, held_out), figures)
        units = cells(inspect_recording(result.data))
    else:
        step = "unit of time"
        figures["activity"] = _activity_in_time(cast(TimedModel, result))
    table = found if isinstance(found := table_of(result, edges), pd.DataFrame) else None
    plot.couplings(result, edges=table, ax=figures["couplings"].subplots())
    plot.history(result, ax=figures["history"].subplots())
    if scores is not None:
        figures["scores"] = new_figure(8, 2.4)
        plot.scores(scores, ax=figures["scores"].subplots()).set_xlabel(f"held-out log likelihood ({unit} a {step})")
    problems = [*result.notes, *remarks]
    if not result.converged:
        problems.append("The fit did not converge.")
    if not result.posterior.converged:
        problems.append("Some entries of the hidden spins' posterior did not converge.")
    if result.network.n_inputs:
        figures["inputs"] = new_figure(9, 5)
        plot.input_weights(result, ax=figures["inputs"].subplots())
    sentences = verdict(
        result, scores, unit=unit, held_out=held_out, check=check, edges=edges if table is None else table
    )
    write_page(
        "fit.html",
        path,
        figures,
        title=title,
        fit=result,
        around=list(around),
        edges=None if table is None else edges_section(table, result, figures),
        posterior=None if draws is None else posterior_section(draws, figures),
        step=step,
        arrow=on_the_arrow_of_time(result, held_out, step, of_the_network=table is not None),
        activation=getattr(network, "activation", None),
        problems=[each for each in dict.fromkeys(problems) if each not in sentences],
        scores=None if scores is None else cells(scores),
        verdict=sentences,
        n_leading=len(leading_lines(result, found)),
        unit=unit,
        plan=plan,
        errors=plan and cells(plan.summary()),
        check=cells(check.summary()),
        units=units,
        spikes=spikes,
        tables=extras,
    )
