"""One covariate of some data, in its own units, and a grid of cells over its range."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from kinising_ppl.core.checks import listing
from kinising_ppl.core.data import place
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.errors import InputError


@dataclass(frozen=True)
class NamedCovariate:
    """Its limits and its columns among the inputs, and what turns `(row, coordinate)` values into those and back."""

    limits: list[list[float]]
    wraps: bool
    columns: list[int]
    expand: Callable[[np.ndarray], np.ndarray]
    contract: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, name: str, training: Trials) -> "NamedCovariate":
        """That of a `Position`, or of a single input."""
        names = training.input_names or tuple(f"input {k}" for k in range(training.n_inputs))
        bases = training.place_bases or {}
        if training.inputs is None or name not in (*bases, *names):
            tents = {label for each, basis in bases.items() for label in place.input_names(each, basis)}
            choices = [*bases, *(label for label in names if label not in tents)]
            raise InputError(f"The fit has no covariate {name!r}. Its covariates are: {listing(choices or ['none'])}.")
        if name not in bases:
            values = training.inputs[:, names.index(name)]
            return cls([[float(values.min()), float(values.max())]], False, [names.index(name)], np.asarray, np.asarray)
        basis = bases[name]
        columns = [names.index(label) for label in place.input_names(name, basis)]
        return cls(
            basis["limits"],
            basis["wraps"],
            columns,
            partial(place.expanded, basis=basis),
            partial(place.places_of, basis=basis),
        )

    def values_in(self, trials: Trials) -> np.ndarray:
        """`(row, coordinate)`."""
        assert trials.inputs is not None
        return self.contract(trials.inputs.numpy()[:, self.columns])[trials.input_rows()]

    def centres(self, n_bins: int) -> list[np.ndarray]:
        """Those of so many cells along each coordinate."""
        return [low + (high - low) * (np.arange(n_bins) + 0.5) / n_bins for low, high in self.limits]

    def grid(self, n_bins: int) -> np.ndarray:
        """`(cell, coordinate)`."""
        return np.stack(np.meshgrid(*self.centres(n_bins), indexing="ij"), -1).reshape(-1, len(self.limits))

    def cells_of(self, values: np.ndarray, n_bins: int) -> np.ndarray:
        """For each row, its position in the `grid`."""
        edges = (np.linspace(low, high, n_bins + 1)[1:-1] for low, high in self.limits)
        return np.ravel_multi_index(list(map(np.digitize, values.T, edges)), (n_bins,) * len(self.limits))

    def offsets(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """`second - first`, the short way round if the covariate is an angle."""
        periods = np.ptp(self.limits, axis=1)
        return (second - first + periods / 2) % periods - periods / 2 if self.wraps else second - first
