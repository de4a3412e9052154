"""The README's figures, from the tables that the studies have written. Each study ends by running this."""

import csv
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def table(page: str, name: str) -> list[dict[str, str]]:
    """The rows of one of the manual's tables."""
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8").split(f"<!-- {name} -->")[1].split("<!-- end -->")[0]
    if link := re.search(r"\((tables/.*)\)", text):
        header, *rows = csv.reader((ROOT / "docs" / link[1]).read_text("utf-8").splitlines())
    else:
        header, _, *rows = (line[2:-2].split(" | ") for line in text.strip().splitlines())
    return [dict(zip(header, (cell.strip(" *") for cell in row), strict=True)) for row in rows]


def span(rows: list[dict[str, str]], code: str) -> str:
    ratios = [float(row["Its time over ours"]) for row in rows if row["Code"] == code]
    return f"{min(ratios):.0f} to {max(ratios):.0f} times"


def worst_coverage(cells: list[dict[str, str]]) -> str:
    """The lowest of the cells, for real couplings and for absent ones."""
    words = []
    for column, name in (("Covered, non-zero", "real couplings"), ("Covered, zero", "absent ones")):
        worst = min((cell for cell in cells if cell[column]), key=lambda cell: float(cell[column].split()[0]))
        words.append(f"{worst[column]}% of {name} ({worst['Family']}, {worst['Length']}, {worst['Truth']})")
    return f"In the worst of {len(cells)} cases, they cover {' and '.join(words)}"


def headlines() -> str:
    """The table, in Markdown."""
    dynamax = table("benchmarks", "dynamax")
    record = table("fitting-measured", "record")[0]
    hour = table("fitting-measured", "scale")[-1]
    cells = table("calibration", "claims")
    nemos = span(table("benchmarks", "nemos"), "NeMoS")
    paper = table("paper", "paper cost")[0]
    helped = span(dynamax, "dynamax, given our factors")
    right = record["Hidden states right"].split()[0]
    rows = {
        "[The whole paper](docs/paper.md#theory-against-simulation), at its own sample sizes": paper["Time"],
        "[Exact smoothing](docs/benchmarks.md#beside-dynamax) against dynamax": (
            f"{span(dynamax, 'dynamax')} as fast; {helped} if it is given our factorisation"
        ),
        "[Fitting spike trains](docs/benchmarks.md#beside-nemos) against NeMoS": f"{nemos} as fast",
        "[An hour of 1,000 bursting units](docs/fitting-measured.md#the-whole-answer), to one call for each pair": (
            f"{hour['In all']}, {hour['Peak GB']} GB"
        ),
        "[Learning](docs/fitting-measured.md#simulated-networks) 40 spins with 15 hidden, k = 4": (
            f"{right} of hidden states right; the true couplings give {record['With the true couplings']}"
        ),
        "[95% intervals](docs/calibration.md#every-claim-of-the-table-of-edges) among seen spins, nothing hidden": (
            worst_coverage([cell for cell in cells if cell["Hidden"] == "0"])
        ),
        "The same with a hidden spin": worst_coverage([cell for cell in cells if cell["Hidden"] == "1"]),
    }
    return "\n".join(["| What | Measured |", "|---|---|", *(f"| {what} | {found} |" for what, found in rows.items())])


def write() -> None:
    path = ROOT / "README.md"
    place = re.compile("(<!-- headlines -->).*?(<!-- end -->)", re.DOTALL)
    path.write_text(
        place.sub(lambda found: f"{found[1]}\n\n{headlines()}\n\n{found[2]}", path.read_text("utf-8")), "utf-8"
    )


if __name__ == "__main__":
    write()
