"""The functions of which drift and varying couplings are made. They are chosen from the data, and a fit stores them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data.encoding import seen_part
from kinising_ppl.core.data.layout import Layout, row_numbers
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.results import Result

TIME = "time"
_MOST_FUNCTIONS = 16
_MOST_STEPS = 1024  # in a longer trial, the levels are quantiles of the time
_QUANTILES = 100


@dataclass(frozen=True, repr=False, eq=False)
class DriftBasis(Result):
    """The functions that a recording's drift is made of. They are constant within each cell of its clock.

    Attributes:
        edges: the times between the cells.
        functions: `(cell, function)`, each with a mean of 0 and a mean square of 1.
        scales: `(seen spin, function)`, the standard deviation of each weight's prior. Zero holds it at zero.
    """

    edges: np.ndarray
    functions: np.ndarray
    scales: np.ndarray

    _axes: ClassVar = {
        "edges": ("cell_edge",),
        "functions": ("cell", "drift_function"),
        "scales": ("seen_spin", "drift_function"),
    }

    def cells_of(self, layout: Layout) -> np.ndarray:
        """For each row, the nearest cell."""
        return np.searchsorted(self.edges, layout.clock())


def _common_start(trials: Trials) -> float | None:
    """The earliest time, if the trials' times have one origin. They do if all trials hold some one time."""
    if trials.times is None:
        return 0.0
    firsts, lasts = trials.times[trials.starts[:-1]], trials.times[trials.starts[1:] - 1]
    return float(firsts.min()) if firsts.max() < lasts.min() + (trials.bin_width or 1) / 2 else None


def _variable(name: str, trials: Trials, start: float | None) -> np.ndarray:
    """Its value on the step into each row. Trials that were cut in time go on counting from the `start` they had."""
    if name == TIME:
        skipped = np.zeros(trials.n_trials)
        if start is not None and _common_start(trials) is not None:
            firsts = skipped if trials.times is None else trials.times[trials.starts[:-1]]
            skipped = np.round((firsts - start) / (trials.bin_width or 1))
        return row_numbers(trials.lengths) - 1.0 + np.repeat(skipped, trials.lengths)
    names = trials.input_names or tuple(f"input {k}" for k in range(trials.n_inputs))
    if name not in names or trials.inputs is None:
        raise InputError(
            f"vary_with must be 'time' or the name of a covariate, but got {name!r}. "
            f"The recording's covariates are: {listing(names or ['none'])}. Add one with recording.with_covariates."
        )
    return trials.inputs.detach().numpy()[trials.input_rows(), names.index(name)]


@dataclass(frozen=True, repr=False, eq=False)
class ModulationBasis(Result):
    """The functions of a variable along which couplings vary.

    They are cosines of its rank, so each part of its range gets as much detail as it has data.

    Attributes:
        variable: `"time"`, or the name of a covariate.
        levels: values of the variable. A row counts as at the nearest one.
        functions: `(level, function)`, orthonormal over the training steps and with a mean of 0.
        centres: the mean of each seen spin. Varying couplings act on the distance from it, and so leave rates alone.
        start: the earliest time of the training trials, if their times have one origin.
    """

    variable: str
    levels: np.ndarray
    functions: np.ndarray
    centres: np.ndarray
    start: float | None

    _axes: ClassVar = {"levels": ("level",), "functions": ("level", "varying_function"), "centres": ("seen_spin",)}

    @classmethod
    def of(cls, variable: str, trials: Trials) -> "ModulationBasis":
        if not isinstance(variable, str):
            raise InputError(f"vary_with must be 'time' or the name of a covariate, but got {variable!r:.40}.")
        start = _common_start(trials)
        values = _variable(variable, trials, start)[np.roll(trials.has_next, 1)]
        levels = np.unique(values)
        if len(levels) > (_MOST_STEPS if variable == TIME else _QUANTILES):
            levels = np.unique(np.quantile(values, (np.arange(_QUANTILES) + 0.5) / _QUANTILES, method="nearest"))
        if len(levels) < 2:
            raise InputError(f"Couplings cannot vary with {variable!r}, since that is the same on nearly every step.")
        shares = np.bincount(np.searchsorted((levels[1:] + levels[:-1]) / 2, values)) / len(values)
        ranks = np.cumsum(shares) - shares / 2
        waves = np.cos(np.pi * np.outer(ranks, np.arange(min(_MOST_FUNCTIONS + 1, len(levels)))))
        roots = np.sqrt(shares)[:, None]
        functions = (np.linalg.qr(roots * waves)[0] / roots)[:, 1:]
        centres = seen_part(trials.values).mean(0)[trials.ever_seen]
        return cls(variable, levels, np.ascontiguousarray(functions), centres, start)

    def levels_of(self, trials: Trials) -> np.ndarray:
        """For each row, the position of its level."""
        return np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, _variable(self.variable, trials, self.start))

    def changes(self, weights: np.ndarray) -> np.ndarray:
        """`(level, target, seen source + 1)`: what the weights add to the couplings, and last to the mean field."""
        return np.einsum("lb,tsb->lts", self.functions, weights.reshape(len(weights), len(self.centres) + 1, -1))
