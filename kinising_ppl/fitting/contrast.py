"""`compare_conditions`: which couplings differ between recordings of the same units."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import signature
from typing import ClassVar, cast

import numpy as np
import pandas as pd
import torch
from scipy import stats

from kinising_ppl.analysis.arrow.production import entropy_production
from kinising_ppl.analysis.conditions.differences import differences
from kinising_ppl.analysis.conditions.matching import Condition, Epochs, cut_into, matched
from kinising_ppl.analysis.edges.table import edges_with_warnings, pairs_table
from kinising_ppl.core.checks import check_options
from kinising_ppl.core.data.any_family import AnyData
from kinising_ppl.core.data.recording import Recording
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import SPINS
from kinising_ppl.core.results import Result
from kinising_ppl.core.seeds import child_seed, resolve_seed
from kinising_ppl.core.significance import probability, with_discoveries
from kinising_ppl.fitting.fit import fit
from kinising_ppl.fitting.result import AnyFit
from kinising_ppl.learning.emission import data_and_emission
from kinising_ppl.models.network import Network
from kinising_ppl.models.spiking.emissions import POISSON


@dataclass(frozen=True, repr=False, eq=False)
class Contrast(Result):
    """The outcome of `compare_conditions`.

    Attributes:
        fits: one for each condition, by its name.
        columns: those of `edges`, each `(later condition, target, source)`.
        level: of the intervals.
        fdr: the false discovery rate at which a pair is `significant`.
        seed: the one used.

    Examples:
        >>> spins = kp.KineticIsing.random(3, seed=0).simulate(999, seed=0)
        >>> len(kp.compare_conditions(spins, epochs={"early": (0, 500), "late": (500, 1000)}, seed=0).edges)
        6
    """

    fits: dict[str, AnyFit]
    columns: dict[str, torch.Tensor]
    level: float
    fdr: float
    seed: int

    _axes: ClassVar = {"columns": ("contrast_entry",)}

    @property
    def networks(self) -> dict[str, Network]:
        """That of each condition. Their priors differ, so take differences from `edges` and not from these."""
        return {name: result.network for name, result in self.fits.items()}

    @property
    def edges(self) -> pd.DataFrame:
        """A row for each ordered pair of different seen units, and each `condition` after the first.

        `first` and `second` are the coupling in the first condition and in that one. `difference` is the second less
        the first, with its `standard_error` and the interval from `lower` to `upper`. With history, `p_value` tests the
        whole filter, and `total_difference` is that of its sum over lags. Where `identified` is False, the data of some
        condition does not fix the coupling: quote the interval, and not the estimates.
        """
        first, *later = self.networks
        tables = []
        for position, name in enumerate(later):
            matrices = {column: values[position].numpy() for column, values in self.columns.items()}
            table = pairs_table(self.networks[first], matrices).astype({"identified": bool})
            tables.append(table[table.kind == "seen"].assign(kind=name).rename(columns={"kind": "condition"}))
        return with_discoveries(pd.concat(tables, ignore_index=True), self.fdr)

    @property
    def p_value(self) -> float:
        """Of no coupling having changed (Simes, 1986). It is the least `q_value`, or NaN if no pair could be tested."""
        return float(self.edges.q_value.min())

    def entropy_production(self) -> pd.DataFrame:
        """Each condition's `rate` from `kp.entropy_production`, and a test of its `difference` from the first one's."""
        found = [
            entropy_production(result, child_seed(self.seed, "condition", k))
            for k, result in enumerate(self.fits.values())
        ]
        rates, errors = np.array([(each.rate, each.standard_error) for each in found]).T
        of_differences = np.append(np.nan, np.hypot(errors[1:], errors[0]))
        table = {
            "rate": rates,
            "standard_error": errors,
            "difference": np.append(np.nan, rates[1:] - rates[0]),
            "difference_error": of_differences,
            "p_value": 2 * stats.norm.sf(np.abs(rates - rates[0]) / of_differences),
        }
        return pd.DataFrame(table, pd.Index(self.fits, name="condition"))

    def summary(self) -> pd.DataFrame:
        """The rows of `edges`, the surest change first."""
        return self.edges.sort_values("p_value", kind="stable", ignore_index=True)

    def __repr__(self) -> str:
        edges = self.edges
        return (
            f"Contrast({' against '.join(map(repr, self.fits))}: {edges.significant.sum()} of {len(edges)} couplings "
            f"differ, p_value={self.p_value:.3g})"
        )


def _size(data: Condition) -> float:
    return len(data.values) if isinstance(data, Recording) else data.total_duration


def _is_constant(result: AnyFit) -> np.ndarray:
    """For each spin, whether it is a unit that never fires, or always does. Such a unit has no couplings to compare."""
    is_constant = np.zeros(result.network.n_spins, dtype=bool)
    if isinstance(result.data, Recording):
        trials = result.new_trials(None)
        means = trials.mean_events
        is_constant[: trials.n_columns] = trials.ever_seen & ((means == 0) | ((means == 1) & (trials.counts is None)))
    return is_constant


def _fit_of(name: str, data: Condition, options: dict[str, object]) -> AnyFit:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit was stopped")  # the comparison ends, so none can go on from it
            return cast(Callable[..., AnyFit], fit)(data, **options)
    except InputError as error:
        raise InputError(f"In {name!r}: {error}") from error


def _fits(conditions: dict[str, Condition], options: dict[str, object]) -> dict[str, AnyFit]:
    """The longest condition chooses the model's size, and starts the others, so that hidden spins keep their roles."""
    fits: dict[str, AnyFit] = {}
    for name in sorted(conditions, key=lambda name: -_size(conditions[name])):
        fits[name] = result = _fit_of(name, conditions[name], options)
        if result.stopped:
            raise KeyboardInterrupt
        if len(fits) == 1:
            options = options | {"n_hidden": len(result.hidden), "lags": result.lag_basis}
            if result.hidden:  # another condition may have other inputs
                options |= {"initial": result.network.replace(input_weights=None)}
    return {name: fits[name] for name in conditions}


def compare_conditions(
    conditions: Mapping[str, AnyData] | AnyData,
    n_hidden: int | str | None = None,
    *,
    epochs: Epochs | None = None,
    level: float = 0.95,
    fdr: float = 0.05,
    progress: bool = False,
    seed: int | None = None,
    **options: object,
) -> Contrast:
    """Test which couplings differ between conditions. It costs a `fit` and its `edges` for each.

    Each condition has its own rates, own-history filters, input weights and drift, so a change in those is no change
    of coupling. Every later condition is compared with the first.

    Args:
        conditions: by name, two or more recordings of the same units, of any one family. Units are matched by their
            names, or by position if none has any. With `epochs`, it is one recording.
        n_hidden: as in `fit`.
        epochs: by name, a start and a stop on the recording's clock, or several rows of those. See `read_epochs`.
        level: of the intervals.
        fdr: the false discovery rate, over all pairs and conditions.
        progress: show bars on a terminal or in a notebook.
        seed: fresh by default.
        **options: those of `fit`, such as `lags`. Inputs must be part of each recording.

    Examples:
        >>> before = kp.KineticIsing([[0.0, 0.0], [0.0, 0.0]]).simulate(2000, seed=0)
        >>> after = kp.KineticIsing([[0.0, 0.0], [0.5, 0.0]]).simulate(2000, seed=1)
        >>> change = kp.compare_conditions({"before": before, "after": after}, seed=0)
        >>> change.edges.query("significant")[["source", "target"]].values.tolist()
        [[0, 1]]
    """
    check_options("compare_conditions", options, [name for name in signature(fit).parameters if name != "inputs"])
    level, fdr, seed = probability("level", level), probability("fdr", fdr), resolve_seed(seed)
    given = cast(Mapping[str, AnyData], conditions) if epochs is None else cut_into(cast(AnyData, conditions), epochs)
    if isinstance(given, Mapping) and options.get("emission") is None:
        each = conditions.values() if isinstance(conditions, Mapping) else [conditions]
        if any(data_and_emission(data, None, None)[1] != SPINS for data in each):
            options["emission"] = POISSON
    fits = _fits(matched(given), options | {"n_hidden": n_hidden, "progress": progress, "seed": seed})
    first, *later = fits.values()
    found = [
        differences(
            edges_with_warnings(first, progress),
            edges_with_warnings(other, progress),
            _is_constant(first) | _is_constant(other),
            level,
        )
        for other in later
    ]
    columns = {name: torch.from_numpy(np.stack([each[name] for each in found])) for name in found[0]}
    return Contrast(fits, columns, level, fdr, seed)
