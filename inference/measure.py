"""What the studies share: timing, memory, and writing a table into its place in the manual."""

import csv
import multiprocessing
import re
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import headlines
import numpy as np

DOCS = Path(__file__).parent.parent / "docs"
_MOST_ROWS_IN_A_PAGE = 8


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


def repeated(function: Callable[..., Any], *args: Any, seconds: float = 2.0, **kwargs: Any) -> np.ndarray:
    """The times of at least three calls after a first one, and of more while they are quick."""
    function(*args, **kwargs)
    times: list[float] = []
    while len(times) < 3 or (sum(times) < seconds and len(times) < 100):
        times.append(timed(function, *args, **kwargs)[1])
    return np.array(times)


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    scale, unit = (1, "s") if seconds >= 0.9995 else (1e3, "ms")
    return f"{seconds / 60:.3g} min" if seconds >= 999.5 else f"{seconds * scale:.3g} {unit}"


def spread(times: np.ndarray) -> str:
    """The median, and half the range between the quartiles."""
    low, middle, high = np.quantile(times, [0.25, 0.5, 0.75])
    return f"{duration(middle)} ± {(high - low) / 2 / middle:.0%}"


def peak_gigabytes() -> float:
    """The peak resident memory of this process, libraries included. Linux only."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


def _with_peak(function: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, float]:
    return function(*args), peak_gigabytes()


def apart(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result of a call in a fresh process, and that one's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, args).result()


def show(header: list[str], rows: Iterable[Iterable[object]]) -> list[list[str]]:
    """Print a table as its rows come, and return those."""
    print("", " | ".join(header), sep="\n")
    cells = []
    for row in rows:
        cells.append(list(map(str, row)))
        print(" | ".join(cells[-1]), flush=True)
    return cells


def publish(name: str, header: list[str], rows: Iterable[Iterable[object]]) -> None:
    """Put a table between the manual's marks `<!-- name -->` and `<!-- end -->`. A long one goes into a linked file."""
    cells = show(header, rows)
    lines = [f"| {' | '.join(row)} |" for row in [header, *cells]]
    lines.insert(1, "|" + "---|" * len(header))
    if len(cells) > _MOST_ROWS_IN_A_PAGE:
        path = f"tables/{name.replace(' ', '-')}.csv"
        with (DOCS / path).open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([header, *cells])
        lines = [f"[All {len(cells)} rows]({path})"]
    place = re.compile(f"(<!-- {name} -->).*?(<!-- end -->)", re.DOTALL)
    pages = [page for page in DOCS.glob("*.md") if place.search(page.read_text("utf-8"))]
    if not pages:
        raise SystemExit(f"No page of the manual has a place for the table {name!r}.")
    for page in pages:
        text = place.sub(lambda found: "\n\n".join([found[1], "\n".join(lines), found[2]]), page.read_text("utf-8"))
        page.write_text(text, "utf-8")


def run(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all."""
    known = {part.__name__: part for part in parts}
    if not set(sys.argv[1:]) <= set(known):
        raise SystemExit(f"The parts are: {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        known[name]()
    headlines.write()
