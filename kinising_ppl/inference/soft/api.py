"""The verbs of inference, for `SoftSpins` and `Traces`."""

from collections.abc import Sequence

import numpy as np
import torch

from kinising_ppl.core.checks import one_of, whole_number
from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError, warn
from kinising_ppl.core.seeds import resolve_seed, stream
from kinising_ppl.inference.paths import Paths
from kinising_ppl.inference.soft.laplace import Laplace
from kinising_ppl.inference.soft.linear import Smoother
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.models.soft.network import SoftSpins

Data = Traces | Sequence[Traces]
_METHOD_FOR = {"linear": "exact", "tanh": "laplace"}


def _engine(
    network: SoftSpins, traces: Traces, method: str = "auto", max_step: float | None = None
) -> Smoother | Laplace:
    activation = SoftSpins.of(network).activation
    one_of(f"For a {activation} network, method", method, ("auto", _METHOD_FOR[activation]))
    if activation == "tanh":
        return Laplace(network, traces, max_step)
    if max_step is not None:
        raise InputError("A linear network is exact at any step, so leave max_step out.")
    return Smoother(network, traces)


def _smoothed(engine: Smoother | Laplace) -> torch.Tensor:
    evidence = engine.smooth()
    if not engine.converged:
        warn("The search for the most probable path did not converge, so the Laplace approximation may be far off.")
    return evidence


def _posterior(
    engine: Smoother | Laplace, traces: Traces, variances: np.ndarray, method: str, evidence: torch.Tensor | None
) -> SoftPosterior:
    layout = traces.layout
    return SoftPosterior(
        mean=layout.restore(engine.values[engine.data_rows]),
        variance=layout.restore(variances[engine.data_rows]),
        unseen=layout.restore(engine.unseen[engine.data_rows]),
        row_times=traces.row_times,
        method=method,
        log_evidence=None if evidence is None else layout.per_trial(evidence),
        approximate=method == "laplace",
        converged=engine.converged,
        names=engine.network.check_columns(traces),
    )


@torch.no_grad()
def infer(
    network: SoftSpins,
    observed: Data,
    *,
    method: str = "auto",
    max_step: float | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> SoftPosterior:
    """Exact for a linear network. For tanh it is approximate, on a grid of steps up to `max_step`: 0.1 / leak.

    Nothing is drawn and no bar is shown, so `seed` and `progress` have no effect, as in the other exact engines.
    """
    traces = Traces.of(observed)
    engine = _engine(network, traces, method, max_step)
    evidence = _smoothed(engine)
    return _posterior(engine, traces, engine.gaussian.variances(), _METHOD_FOR[network.activation], evidence)


def log_evidence(
    network: SoftSpins, observed: Data, *, given_first_row: bool = False, max_step: float | None = None
) -> torch.Tensor:
    """The log density of the seen values in each trial: exact if linear, and Laplace's approximation for tanh."""
    traces = Traces.of(observed)

    def of_network(network: SoftSpins) -> torch.Tensor:
        evidence = _smoothed(_engine(network, traces, max_step=max_step))
        if given_first_row:
            first_rows = traces.take([(trial, start, start) for trial, (start, _) in enumerate(traces.spans)])
            evidence = evidence - _smoothed(_engine(network, first_rows))
        return traces.layout.per_trial(evidence)

    return SoftSpins.of(network, may_be_a_batch=True).for_each(of_network)


@torch.no_grad()
def filter_spins(network: SoftSpins, observed: Data) -> SoftPosterior:
    """The exact mean and variance of each row, given the rows up to it."""
    if SoftSpins.of(network).activation != "linear":
        raise InputError("filter_spins does not apply to a tanh network. Use the last row of infer on the rows so far.")
    traces = Traces.of(observed)
    engine = Smoother(network, traces)
    return _posterior(engine, traces, engine.filter(), "filter", None)


@torch.no_grad()
def sample_paths(
    network: SoftSpins,
    observed: Data,
    *,
    n_samples: int = 100,
    method: str = "auto",
    max_step: float | None = None,
    seed: int | None = None,
) -> Paths:
    """Independent draws of whole paths, from the Gaussian that `infer` finds."""
    traces = Traces.of(observed)
    seed = resolve_seed(seed)
    engine = _engine(network, traces, method, max_step)
    _smoothed(engine)
    draws = engine.gaussian.draw_around(engine.values, whole_number("n_samples", n_samples, 1), stream(seed, "paths"))
    spins = traces.layout.restore(draws[:, engine.data_rows])
    return Paths(spins, _METHOD_FOR[network.activation], engine.converged, seed)
