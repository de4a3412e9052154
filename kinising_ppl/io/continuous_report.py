"""The report on a fit in continuous time."""

import pandas as pd

from kinising_ppl.core.arviz_versions import ArviZData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import FAMILIES
from kinising_ppl.core.files import PathLike
from kinising_ppl.diagnostics import plot
from kinising_ppl.diagnostics.continuous import affordable_check, verdict
from kinising_ppl.diagnostics.plot import continuous
from kinising_ppl.diagnostics.plot.style import new_figure
from kinising_ppl.diagnostics.predictive import PredictiveCheck
from kinising_ppl.io.report import write_page
from kinising_ppl.io.report_sections import cells, figure_for_couplings, posterior_section
from kinising_ppl.learning.continuous.result import ContinuousFit


def write_report(
    result: ContinuousFit,
    path: PathLike,
    *,
    scores: pd.DataFrame | None = None,
    unit: str = "nats",
    title: str | None = None,
    tables: dict[str, pd.DataFrame] | None = None,
    remarks: tuple[str, ...] = (),
    check: PredictiveCheck | None = None,
    edges: pd.DataFrame | None = None,
    draws: ArviZData | None = None,
) -> None:
    """The arguments are those of the report on parallel dynamics."""
    if not isinstance(result, ContinuousFit):
        raise InputError("In continuous time, write_report takes a fit. Pass any draws beside it, as draws=.")
    network = result.network
    check = check or affordable_check(result)
    figures = {
        "couplings": figure_for_couplings(network.n_spins),
        "history": new_figure(6, 3),
        "predictive": new_figure(10, 3.3),
        "activity": new_figure(10, min(8.0, 1 + 0.25 * result.data.n_spins)),
    }
    plot.couplings(result, edges=edges, ax=figures["couplings"].subplots())
    plot.history(result, ax=figures["history"].subplots())
    plot.predictive(check, ax=figures["predictive"].subplots(1, 3))
    during = continuous.first_stretch(result.data)
    continuous.raster(result.data, during=during, ax=figures["activity"].subplots())
    if result.hidden:
        figures["hidden"] = new_figure(10, 1.2 + 0.7 * min(len(result.hidden), 8))
        axes = [figures["hidden"].subplots()]
        continuous.posterior(result.posterior, during=during, columns=result.hidden, ax=axes)  # type: ignore[arg-type]
    if scores is not None:
        figures["scores"] = new_figure(8, 2.0)
        plot.scores(scores, ax=figures["scores"].subplots()).set_xlabel(f"held-out log density ({unit} a unit of time)")
    if edges is not None:
        figures["graph"] = new_figure(6.5, 6.5)
        plot.graph(edges, ax=figures["graph"].subplots())
    write_page(
        "continuous.html",
        path,
        figures,
        title=title or f"Fit of {FAMILIES[result.data.family].title}",
        fit=result,
        activation=getattr(network, "activation", None),
        verdict=verdict(result, scores, unit=unit, check=check),
        problems=[*result.notes, *remarks, *([] if result.converged else ["The fit did not converge."])],
        scores=None if scores is None else cells(scores),
        unit=unit,
        posterior=None if draws is None else posterior_section(draws, figures),
        check=cells(check.summary()),
        tables={heading: cells(table) for heading, table in (tables or {}).items()},
    )
