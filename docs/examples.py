"""Run the manual's code, and put what it prints and draws below each block.

What a Python block prints goes into an `output` block after it. Its figures go into the pictures that follow at once.
The gallery's pages need the public recordings, in the folder that KINISING_RECORDINGS names.
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(
    r"^(?P<whole>```(?P<language>python|sh)\n(?P<code>(?s:.*?))^```\n)"
    r"(?:\n```output\n(?s:.*?)^```\n)?"
    r"(?P<pictures>(?:\n!\[.*\)\n)*)",
    re.MULTILINE,
)


def can_run(page: Path) -> bool:
    return "KINISING_RECORDINGS" in os.environ or 'environ["KINISING_RECORDINGS"]' not in page.read_text("utf-8")


def _save(figure: Figure, path: Path) -> None:
    """Without its spare panels. What is left of such a figure is small, so it gets more pixels."""
    figure.canvas.draw()
    figure.set_layout_engine("none")
    spare = [axes for axes in figure.axes if not axes.axison and not axes.has_data()]
    for axes in spare:
        axes.remove()
    figure.savefig(path, dpi=180 if len(spare) > 1 else 90, bbox_inches="tight")


def with_outputs(page: Path, figures: Path) -> str:
    """The page's text after its code has run in an empty folder. Its pictures are saved among the `figures`."""
    names: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        if block["language"] == "sh":
            for program, *arguments in map(shlex.split, block["code"].splitlines()):
                assert program == "kinising"
                subprocess.run(
                    [Path(sys.executable).with_name("kinising"), *arguments], check=True, capture_output=True
                )
            return block[0]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block["code"], names)
        pictures = re.findall(r"\(figures/(.*)\)", block["pictures"])
        for name, number in zip(pictures, plt.get_fignums()[: len(pictures)], strict=True):
            _save(plt.figure(number), figures / name)
        plt.close("all")
        text = re.sub(r" +$", "", printed.getvalue(), flags=re.MULTILINE)
        return block["whole"] + (f"\n```output\n{text}```\n" if text else "") + block["pictures"]

    text = page.read_text("utf-8")
    tables = pd.option_context("display.precision", 3, "display.width", 120, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), tables, np.printoptions(precision=3):
        return BLOCK.sub(run, text)


if __name__ == "__main__":
    plt.switch_backend("agg")
    for path in [DOCS / name for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        if can_run(path):
            path.write_text(with_outputs(path, DOCS / "figures"), "utf-8")
        else:
            print(f"{path.name} keeps its outputs, as KINISING_RECORDINGS is not set.")
