"""The standing study of every claim that `Fit.edges` makes. Writes the first tables of docs/calibration.md."""

import itertools
import warnings
from typing import NamedTuple

import headlines
import joblib
import numpy as np
import pandas as pd
from measure import publish, run

import kinising_ppl as kp

N_SEEN = 6
TRUTHS = ("nothing", "one coupling", "sparse", "weak", "dense", "heavy-tailed")
# Steps, or durations in units of 1 / rate and 1 / leak.
LENGTHS = {
    "parallel": {"short": 400, "long": 5000, "rare": 20_000},
    "Glauber": {"short": 300, "long": 2000, "rare": 5000},
    "soft": {"short": 100, "long": 400},
}
RARE = 0.02  # the share of the time at +1
COVERED = ["Covered, non-zero", "Covered, zero", "Covered, hidden"]
HEADER = ["Family", "Hidden", "Length", "Truth", "Runs", *COVERED, "Marked", "False calls", "Found"]


class Cell(NamedTuple):
    family: str
    has_hidden: bool
    truth: str
    length: str


def couplings_among_the_seen(truth: str, generator: np.random.Generator) -> np.ndarray:
    shape = (N_SEEN, N_SEEN)
    normal = generator.standard_normal(shape)
    one = np.zeros(shape)
    one[1, 0] = 0.5
    return {
        "nothing": 0 * normal,
        "one coupling": one,
        "sparse": 0.3 * normal * (generator.random(shape) < 0.15),
        "weak": 0.03 * normal,
        "dense": 0.7 * normal / np.sqrt(N_SEEN),
        "heavy-tailed": (0.05 * generator.standard_t(1.5, shape)).clip(-1, 1),
    }[truth]


def simulate(cell: Cell, seed: int) -> tuple[kp.KineticIsing | kp.Glauber | kp.SoftSpins, object]:
    """The network, and its seen spins. A hidden spin is slow and drives four of them, unless nothing is coupled."""
    generator = np.random.default_rng([seed, TRUTHS.index(cell.truth)])
    n = N_SEEN + cell.has_hidden
    couplings = np.zeros((n, n))
    couplings[:N_SEEN, :N_SEEN] = couplings_among_the_seen(cell.truth, generator)
    if cell.has_hidden and cell.truth != "nothing":
        couplings[:4, -1] = generator.choice([-1, 1], 4) * generator.uniform(0.4, 0.8, 4)
        couplings[-1, -1] = 0.8
    length = LENGTHS[cell.family][cell.length]
    if cell.family == "soft":
        activation = "tanh" if cell.has_hidden else "linear"  # a linear hidden spin is never identified
        couplings /= max(1, np.linalg.eigvals(couplings).real.max() / 0.8)
        soft = kp.SoftSpins(couplings, n_hidden=int(cell.has_hidden), activation=activation)
        return soft, soft.simulate(length, 0.1 if cell.has_hidden else 0.25, seed=seed).only(range(N_SEEN))
    means = np.append(np.full(N_SEEN, 2 * RARE - 1 if cell.length == "rare" else 0), np.zeros(n - N_SEEN))
    biases = np.arctanh(means) - couplings @ means
    if cell.family == "Glauber":
        glauber = kp.Glauber(couplings, biases, n_hidden=int(cell.has_hidden))
        return glauber, glauber.simulate(length, seed=seed).only(range(N_SEEN))
    parallel = kp.KineticIsing(couplings, biases, n_hidden=int(cell.has_hidden))
    return parallel, parallel.simulate(length, first_row=np.where(means < 0, -1, np.nan), seed=seed)[:, :N_SEEN]


def counts(cell: Cell, seed: int) -> dict[str, float]:
    """One run with the defaults. No run and no row is left out, whatever it warns of."""
    network, seen = simulate(cell, seed)
    with warnings.catch_warnings(action="ignore"):
        fit = kp.fit(seen, int(cell.has_hidden), activation=getattr(network, "activation", None), seed=seed)
        edges = fit.edges()
    true = kp.align(network, fit).network.couplings.numpy().T.ravel()
    covers = (edges.lower <= true) & (true <= edges.upper)
    among_the_seen = edges.kind != "hidden"
    masks = {
        "non-zero": among_the_seen & (true != 0),
        "zero": among_the_seen & (true == 0),
        "hidden": ~among_the_seen & edges.identified,
    }
    return {
        **{name: mask.sum() for name, mask in masks.items()},
        **{f"covered {name}": covers[mask].sum() for name, mask in masks.items()},
        "marked": 1 - edges.identified.mean(),
        "false": (edges.significant & (true == 0)).sum() / max(edges.significant.sum(), 1),
        "found": edges.significant[masks["non-zero"]].sum(),
    }


def share(part: pd.Series, whole: pd.Series) -> tuple[float, float]:
    """A ratio of sums over independent runs, and its standard error. It is NaN if there is nothing to count."""
    if not whole.sum():
        return np.nan, np.nan
    ratio = part.sum() / whole.sum()
    return ratio, np.sqrt(len(part)) * (part - ratio * whole).std() / whole.sum()


def measured(cell: Cell, seeds: range) -> dict[str, tuple[float, float]]:
    runs = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(counts)(cell, seed) for seed in seeds))
    one = pd.Series(1, runs.index)
    return {
        **{name: share(runs[f"covered {name}"], runs[name]) for name in ("non-zero", "zero", "hidden")},
        "marked": share(runs.marked, one),
        "false": share(runs.false, one),
        "found": share(runs.found, runs["non-zero"]),
    }


def n_runs_of(cell: Cell) -> int:
    """More where a run gives one number alone, and fewer where it is slow."""
    usual = {"parallel": (25, 6), "Glauber": (12, 4), "soft": (12, 2)}[cell.family][cell.has_hidden]
    return usual * ((3 if cell.has_hidden else 5) if cell.truth in ("nothing", "one coupling") else 1)


def row_of(cell: Cell, seeds: range) -> list[object]:
    found = measured(cell, seeds).values()
    figures = ("" if np.isnan(mean) else f"{100 * mean:.1f} ± {100 * error:.1f}" for mean, error in found)
    return [cell.family, int(cell.has_hidden), cell.length, cell.truth, len(seeds), *figures]


def claims() -> None:
    cells = (
        Cell(family, has_hidden, truth, length)
        for family, has_hidden in itertools.product(LENGTHS, (False, True))
        for length, truth in itertools.product(LENGTHS[family], TRUTHS)
    )
    publish("claims", HEADER, (row_of(cell, range(n_runs_of(cell))) for cell in cells))
    worst()


def worst() -> None:
    """The worst cell of each family, with a hidden spin and without."""
    table = pd.DataFrame(headlines.table("calibration", "claims"))
    choices = {"Covered, non-zero": min, "Covered, zero": min, "False calls": max}
    rows = (
        [
            *key,
            *(
                pick(filter(None, part[name]), key=lambda cell: float(cell.split()[0]))
                for name, pick in choices.items()
            ),
        ]
        for key, part in table.groupby(["Family", "Hidden"], sort=False)
    )
    publish("worst claims", ["Family", "Hidden", *choices], rows)


def second_look() -> None:
    """The worst of many cells is partly bad luck. So the two worst with nothing hidden get fresh seeds."""
    rows = [row for row in headlines.table("calibration", "claims") if row["Hidden"] == "0"]
    worst = [
        min(rows, key=lambda row: float((row["Covered, non-zero"] or "100").split()[0])),
        max(rows, key=lambda row: float(row["False calls"].split()[0])),
    ]
    cells = (Cell(row["Family"], False, row["Truth"], row["Length"]) for row in worst)
    publish("second look", HEADER, (row_of(cell, range(10_000, 10_000 + 4 * n_runs_of(cell))) for cell in cells))


def sparse_error() -> None:
    def relative_errors(n_steps: int, seed: int) -> list[float]:
        couplings = np.zeros((36, 36))
        couplings[:6, :6] = np.random.default_rng(seed).normal(0, 0.2, (6, 6))
        truth = kp.KineticIsing(couplings)
        spins = truth.simulate(n_steps, seed=seed)
        default = kp.fit(spins, seed=seed)
        one_gaussian = kp.Penalty(
            1 / np.mean(couplings[~np.eye(36, dtype=bool)] ** 2), 1 / np.mean(couplings.diagonal() ** 2)
        )
        return [kp.align(fit, truth).relative_error for fit in (default, kp.fit(spins, penalty=one_gaussian))]

    errors = {n: np.array([relative_errors(n, seed) for seed in range(10)]) for n in (2000, 10_000)}
    rows = [
        [f"{n:,}", *(f"{each.mean():.4f} (worst {each.max():.4f})" for each in both.T)] for n, both in errors.items()
    ]
    publish("sparse error", ["Steps", "Default", "One Gaussian of the true variance"], rows)


if __name__ == "__main__":
    run(claims, worst, second_look, sparse_error)
