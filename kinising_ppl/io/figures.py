"""Figures on disk. They are drawn without pyplot, so that no backend is chosen."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.figure import Figure

from kinising_ppl.core.files import PathLike, atomic
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.diagnostics.plot.paper import FIGURES
from kinising_ppl.ensembles.experiments import EXPERIMENTS, Budget
from kinising_ppl.io.tables import export_csv


@contextmanager
def any_script() -> Iterator[None]:
    """Keep matplotlib from warning once for each letter of a name that its font lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format of its suffix."""
    with atomic(path) as temporary, any_script():
        figure.savefig(temporary, dpi=130)


def write_paper(folder: Path, budget: Budget) -> list[Path]:
    """Run every experiment, and write its figure and its numbers as soon as it ends."""
    paths = []
    for name, experiment in progress_bar(EXPERIMENTS.items(), "Figures", budget.progress):
        table = experiment(budget)
        paths += [folder / f"{name}.png", folder / f"{name}.csv"]
        export_csv(table, paths[-1])
        save_figure(FIGURES[name](table), paths[-2])
    return paths
