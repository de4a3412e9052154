"""Simulation-based calibration (Talts and others, 2018): does a procedure's uncertainty mean what it says?

If the truth is drawn from the prior and the draws from the posterior, the truth's rank among them is uniform.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd
import torch
from scipy import stats

from kinising_ppl.core.arviz_versions import ArviZData, groups_of
from kinising_ppl.core.checks import Numbers, listing, real_tensor, whole_number
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.executors import as_they_finish, check_executor
from kinising_ppl.core.progress import progress_bar
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import child_seed, resolve_seed, stream

Data = TypeVar("Data")
LEVEL = 0.01  # a right procedure fails at most so often, however many quantities it has
_FEWEST_RUNS = 20
_GLOBAL_GENERATORS = threading.RLock()  # a user's functions may seed those, so threads of one process take turns
_LARGEST_SEED = 2**32  # NumPy's and Pyro's global generators take none beyond


def _scores(n_kept: int) -> dict[tuple[str, str], np.ndarray]:
    """For each rank, whole numbers whose sum over the runs shows a fault; and its names if that is low or high."""
    from_the_middle = np.abs(2 * np.arange(n_kept + 1) - n_kept)
    return {
        ("too high", "too low"): np.arange(n_kept + 1),
        ("too wide", "too narrow"): from_the_middle // 2,
        ("too heavy in the tails", "too light in the tails"): (from_the_middle == n_kept).astype(np.int64),
    }


def _p_values(scores: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `(run, entry)` ranks: the two-sided p-value of each entry and then of all together, and the side."""
    one_run = np.bincount(scores) / len(scores)
    law = np.ones(1)
    for _ in ranks:
        law = np.convolve(law, one_run)
    sums = scores[ranks].sum(0)
    p_values = 2 * np.minimum(np.cumsum(law)[sums], np.cumsum(law[::-1])[::-1][sums])
    # The entries of one run are dependent, so their mean is tested across the runs.
    excess = scores[ranks].mean(1) - scores.mean()
    variance = max(excess.var(ddof=1), scores.var() / ranks.shape[1])
    together = 2 * stats.t.sf(abs(excess.mean()) * np.sqrt(len(ranks) / variance), len(ranks) - 1)
    if ranks.shape[1] == 1:
        together = 1.0
    return np.append(p_values, together), np.append(sums / len(ranks) - scores.mean(), excess.mean()) > 0


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """The outcome of `calibrate`.

    Attributes:
        ranks: for each quantity, `(run, *shape)`: how many of the kept draws lay below the truth.
        n_kept: the draws of each run among which the truth was ranked.
        seed: the one used.

    Examples:
        >>> def simulate(seed):
        ...     return {"x": np.random.default_rng(seed).normal()}, None
        >>> kp.calibrate(simulate, lambda data, seed: {"x": np.full(19, 9.0)}, seed=0).summary().finding["x"]
        'too high'
    """

    ranks: dict[str, torch.Tensor]
    n_kept: int
    seed: int

    _axes: ClassVar = {"ranks": ("entry",)}

    def _findings(self, name: str) -> Iterator[tuple[float, str, int]]:
        """Each test's p-value, its words, and its entry. The entry after the last stands for all of them."""
        ranks = self.ranks[name].numpy()
        for words, scores in _scores(self.n_kept).items():
            p_values, is_high = _p_values(scores, ranks.reshape(len(ranks), -1))
            for entry, (p_value, side) in enumerate(zip(p_values, is_high.tolist(), strict=True)):
                yield p_value, words[side], entry

    def summary(self) -> pd.DataFrame:
        """For each quantity: its worst entry, the p-value corrected for all tests, and what is wrong with its draws."""
        rows = {}
        for name, ranks in self.ranks.items():
            findings = list(self._findings(name))
            p_value, words, entry = min(findings, key=lambda finding: finding[0])
            p_value = min(1.0, p_value * len(findings) * len(self.ranks))
            size = ranks[0].numel()
            where = (
                "all" if entry == size or size == 1 else str(list(map(int, np.unravel_index(entry, ranks.shape[1:]))))
            )
            rows[name] = size, where, p_value, words if p_value < LEVEL else "calibrated"
        columns = ["entries", "worst_entry", "p_value", "finding"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("quantity")

    @property
    def passed(self) -> bool:
        """Whether no quantity's ranks differ from uniform ones. A small fault can pass, if the runs are few."""
        return bool((self.summary().p_value >= LEVEL).all())

    @property
    def verdict(self) -> str:
        """In a sentence."""
        faults = self.summary().query("p_value < @LEVEL").finding
        n_runs = len(next(iter(self.ranks.values())))
        if not len(faults):
            return f"In {n_runs} runs, the ranks of the truth are as uniform as chance allows."
        return f"In {n_runs} runs, the draws are {listing(f'{words} for {name}' for name, words in faults.items())}."

    def __repr__(self) -> str:
        return f"Calibration: {self.verdict}\n{self.summary()}"


def _draws_of(found: Mapping[str, Numbers] | ArviZData, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """`(draw, *shape)`, with any chains end to end."""
    groups = groups_of(found)
    by_name = found if groups is None else groups.get("posterior", {})
    if not isinstance(by_name, Mapping) or name not in by_name:
        offered = listing(by_name) if isinstance(by_name, Mapping) else f"a {type(found).__name__}"
        raise InputError(f"estimate must return draws of {name!r}, in a dict or in ArviZ's object, but gave {offered}.")
    draws = real_tensor(f"The draws of {name}", by_name[name]).detach().numpy()
    n_leading = draws.ndim - len(shape)
    if n_leading not in (1, 2) or draws.shape[n_leading:] != shape:
        raise InputError(
            f"The draws of {name} must be (draw,) or (chain, draw) followed by the truth's shape {shape}, "
            f"but are {draws.shape}."
        )
    return draws.reshape(-1, *shape)


def _ranks_of_a_run(
    simulate: Callable[[int], tuple[Mapping[str, Numbers], Data]],
    estimate: Callable[[Data, int], Mapping[str, Numbers] | ArviZData],
    n_kept: int,
    seed: int,
    run: int,
) -> dict[str, np.ndarray]:
    first_seed, second_seed = (child_seed(seed, salt, run) % _LARGEST_SEED for salt in ("simulate", "estimate"))
    with _GLOBAL_GENERATORS:
        simulated = simulate(first_seed)
    if not (
        isinstance(simulated, tuple) and len(simulated) == 2 and isinstance(simulated[0], Mapping) and simulated[0]
    ):
        raise InputError(f"simulate must return a dict of true values and the data, but gave {simulated!r:.80}.")
    with _GLOBAL_GENERATORS:
        found = estimate(simulated[1], second_seed)
    generator = stream(seed, "ties", run)
    ranks = {}
    for name, value in simulated[0].items():
        truth = real_tensor(f"The true {name}", value).detach().numpy()
        draws = _draws_of(found, name, truth.shape)
        if len(draws) < n_kept:
            raise InputError(f"estimate gave {len(draws)} draws of {name}. Give {n_kept} or more, or lower n_kept.")
        kept = draws[len(draws) - 1 - np.arange(n_kept) * (len(draws) // n_kept)]
        ranks[name] = np.asarray((kept < truth).sum(0) + generator.integers((kept == truth).sum(0) + 1))
    return ranks


def calibrate(
    simulate: Callable[[int], tuple[Mapping[str, Numbers], Data]],
    estimate: Callable[[Data, int], Mapping[str, Numbers] | ArviZData],
    n_runs: int = 200,
    executor: Executor | None = None,
    seed: int | None = None,
    *,
    n_kept: int = 19,
    progress: bool = False,
) -> Calibration:
    """Rank the truth among a procedure's draws in many runs, and test that the ranks are uniform.

    Args:
        simulate: given a seed, it draws true values from the prior and data from them, and returns both: the values by
            name, and the data. Hidden spins have no fixed order or sign, so name quantities that those leave alone.
        estimate: given the data and a seed, it returns draws by those names, each `(draw, ...)` or
            `(chain, draw, ...)`; or ArviZ's object.
        n_runs: at least 20. With 200, an error that is understated by a third is found.
        executor: any `concurrent.futures.Executor`, as in `sweep`. The result does not depend on it. Only
            processes gain time.
        seed: fresh by default.
        n_kept: evenly spaced draws of each run. They must be nearly independent, so give many more from a chain.
        progress: show a bar on a terminal or in a notebook.

    Examples:
        >>> def simulate(seed):
        ...     mean, noise = np.random.default_rng(seed).normal(size=2)
        ...     return {"mean": mean}, mean + noise
        >>> def estimate(reading, seed):
        ...     return {"mean": np.random.default_rng(seed).normal(reading / 2, 0.5**0.5, 100)}
        >>> kp.calibrate(simulate, estimate, seed=0).passed
        True
    """
    check_executor(executor)
    if not (callable(simulate) and callable(estimate)):
        raise InputError("simulate and estimate must be functions, of a seed and of the data and a seed.")
    n_runs = whole_number("n_runs", n_runs, _FEWEST_RUNS)
    n_kept = whole_number("n_kept", n_kept, 3)
    seed = resolve_seed(seed)
    jobs = [partial(_ranks_of_a_run, simulate, estimate, n_kept, seed, run) for run in range(n_runs)]
    runs = dict(progress_bar(as_they_finish(jobs, executor), "Runs", progress, n_runs))
    if len({frozenset((name, ranks.shape) for name, ranks in run.items()) for run in runs.values()}) > 1:
        raise InputError("simulate must return the same names and shapes in every run.")
    ranks = {name: torch.from_numpy(np.stack([runs[run][name] for run in range(n_runs)])) for name in runs[0]}
    return Calibration(ranks, n_kept, seed)
