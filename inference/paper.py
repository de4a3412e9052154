"""Run `kinising paper` in full. Writes the figures and the tables of docs/paper.md, and the README's figure."""

import math
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from measure import DOCS, duration, publish, run, timed


def kinising(*arguments: Any) -> None:
    subprocess.run([sys.executable, "-m", "kinising_ppl", *map(str, arguments), "--seed", "0"], check=True)


def rows(folder: str) -> Iterator[list[Any]]:
    def row(label: str, point: Any, name: str, theory: str) -> list[Any]:
        gap, error = point[name] - point[theory], math.hypot(point[f"{name}_mcse"], point.get(f"{theory}_mcse", 0.0))
        cause = "" if abs(gap) < 3 * error else "beyond chance"
        return [label, f"{point[theory]:.4f}", f"{point[name]:.4f} ± {error:.4f}", f"{gap / error:+.1f}", cause]

    def points(name: str, query: str) -> list[dict[str, Any]]:
        return pd.read_csv(Path(folder, f"{name}.csv")).query(query).to_dict("records")

    for point in points("figure_1", "t in (0, 10, 20)"):
        yield row(f"Q({point['t']}), N = 17, H = 10, k = 1", point, "overlap", "overlap_theory")
    for point in points("figure_2", "n_observed in (2, 8, 32, 72)"):
        label = f"ε, N = {point['n_observed'] + 8:g}, k = {point['coupling_strength']:g}"
        yield row(label, point, "error_counted", "error_theory")
    for point in points("figure_3", "abs(m) < 0.01"):
        yield row(f"p(m = 0), N = 40, k = {point['coupling_strength']:g}", point, "density", "density_theory")
    for point in points("free_energy", "coupling_strength in (0.5, 1, 2, 3)"):
        yield row(f"f, N = 40, k = {point['coupling_strength']:g}", point, "free_energy", "free_energy_theory")
    for point in points("symmetry", "symmetry in (-1, 1)"):
        yield row(f"Q, N = 40, k = 1, symmetry {point['symmetry']:g}", point, "overlap", "overlap_theory")


def paper() -> None:
    kinising("compare", "--out", DOCS / "figures" / "comparison.png")
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = (
            timed(kinising, "paper", "--out", folder)[1],
            resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss,
        )
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, DOCS / "figures")
        publish("paper", ["Quantity", "Theory", "Exact inference", "z", "Gap"], rows(folder))
    publish("paper cost", ["Time", "Peak GB"], [[duration(seconds), f"{peak * 1024 / 1e9:.2f}"]])


if __name__ == "__main__":
    run(paper)
