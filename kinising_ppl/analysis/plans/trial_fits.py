"""What default fits achieve on simulated records. On a short record, no curvature can tell that."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from kinising_ppl.analysis.alignment import align
from kinising_ppl.core.data.layout import flat_rows
from kinising_ppl.core.data.trials import Trials
from kinising_ppl.core.seeds import child_seed
from kinising_ppl.inference.dispatch import infer
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.stages import Settings, learn
from kinising_ppl.learning.terms.term import Specification
from kinising_ppl.models.network import Network

_N_FITS = 8
_LEVEL = 0.9


class Range(NamedTuple):
    """A typical value, and an interval that holds that of one more fit."""

    middle: float
    lower: float
    upper: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Range":
        """Student's interval for a new value, on the logarithms."""
        logs = np.log(values.clip(1e-300))
        reach = stats.t.ppf((1 + _LEVEL) / 2, len(logs) - 1) * logs.std(ddof=1) * np.sqrt(1 + 1 / len(logs))
        return cls(*np.exp(logs.mean() + np.array([0, -reach, reach])).tolist())

    def columns(self, name: str) -> dict[str, float]:
        return dict(zip((name, f"{name}_lower", f"{name}_upper"), self, strict=True))


UNKNOWN = Range(np.nan, np.nan, np.nan)


def hidden_means(network: Network, data: Trials, seed: int) -> torch.Tensor:
    """`(row, hidden spin)`."""
    return flat_rows(infer(network, data, seed=seed).magnetization)[:, list(network.hidden)]


def errors_of_fits(
    network: Network, simulate: Callable[[int], Trials], specification: Specification, fresh: Trials, seed: int
) -> tuple[Range, Range]:
    """The relative error of the couplings, and the share of hidden states that are wrong in fresh data."""
    hidden = np.array(network.hidden, dtype=np.int64)
    means = hidden_means(network, fresh, seed)
    errors = np.full((2, _N_FITS), np.nan)
    for number in range(_N_FITS):
        own_seed = child_seed(seed, "trial fit", number)
        likelihood = likelihood_of(simulate(own_seed).hiding(hidden), len(hidden), specification)
        aligned = align(likelihood.network(learn(likelihood, None, Settings(), own_seed).point), network)
        errors[0, number] = aligned.relative_error
        if len(hidden):
            errors[1, number] = (1 - (means * hidden_means(aligned.network, fresh, seed).sign()).mean()) / 2
    return Range.of(errors[0]) if network.couplings.any() else UNKNOWN, Range.of(errors[1])
