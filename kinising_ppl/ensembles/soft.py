"""Ensembles of linear soft spins, with leak and noise 1."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import torch
from scipy.linalg import solve_continuous_are

from kinising_ppl.core.data.traces import Traces
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import child_seed, stream
from kinising_ppl.core.threads import single_threaded_blas
from kinising_ppl.ensembles.batch import Batch, on_rows
from kinising_ppl.ensembles.design import Design
from kinising_ppl.inference.dispatch import MethodOptions
from kinising_ppl.inference.soft.posterior import SoftPosterior
from kinising_ppl.inference.verbs import infer
from kinising_ppl.models.soft.network import SoftSpins

_MOST_ATTEMPTS = 200


def _stable_network(design: Design, sample: int) -> tuple[SoftSpins, int]:
    """Also the number of unstable ones before it."""
    generator = stream(design.seed, "ensemble", sample)
    for attempt in range(_MOST_ATTEMPTS):
        network = SoftSpins(*design._graph(sample, generator, attempt), n_hidden=design.n_hidden, allow_unstable=True)
        if network.is_stable:
            return network._with_blocks({"allow_unstable": False}), attempt
    raise InputError(
        f"{_MOST_ATTEMPTS} networks in a row were unstable. Lower coupling_strength: a large network is stable if "
        "coupling_strength * (1 + symmetry) + self_coupling is below 1."
    )


def _simulated(design: Design, sample: int, network: SoftSpins) -> Traces:
    times = np.linspace(0, design.times[-1], design.n_steps * design.readings_in_a_row + 1)
    return network.simulate(times=times, seed=child_seed(design.seed, "ensemble path", sample))


def draw_sample(design: Design, sample: int) -> tuple[SoftSpins, Traces, torch.Tensor]:
    """The network, all its traces, and the hidden spins on the rows."""
    network = _stable_network(design, sample)[0]
    traces = _simulated(design, sample, network)
    return network, traces, torch.from_numpy(traces.row_values[:: design.readings_in_a_row, design.n_observed :])


def watched_without_pause(network: SoftSpins) -> float:
    """The hidden spins' mean posterior variance, if the seen ones were watched at all times and for ever.

    Two Riccati equations give the covariance from the past and the information from the future.
    """
    n = network.n_observed
    drift = network.drift.numpy()
    own = drift[n:, n:]
    onto_seen = drift[:n, n:] if n else np.zeros((1, len(own)))
    identity = np.eye(len(own))
    from_the_past = solve_continuous_are(own.T, onto_seen.T, identity, np.eye(len(onto_seen)))
    from_the_future = solve_continuous_are(own, identity, onto_seen.T @ onto_seen, identity)
    return float(np.linalg.inv(np.linalg.inv(from_the_past) + from_the_future).diagonal().mean())


def _chance_in_variance(design: Design, network: SoftSpins) -> float:
    """To first order, how far this network's own couplings move its hidden spins' variance from the ensemble's.

    A lone hidden spin has the variance 1 / (2 sqrt((1 - J_jj)^2 + the sum over seen i of J_ij^2)).
    """
    n = design.n_observed
    couplings = network.couplings.numpy()
    typical = design.observed_fraction * design.coupling_strength**2
    own = couplings.diagonal()[n:].mean() - design.self_coupling
    outgoing = np.square(couplings[:n, n:]).sum(0).mean() - typical
    return float((own / 2 - outgoing / 4) / (1 + typical) ** 1.5)


def run_batch(design: Design, samples: range, method: str, options: MethodOptions) -> Iterator[Batch]:
    """The samples' answers, in order."""
    rows = slice(None, None, design.readings_in_a_row)

    def run(sample: int) -> Batch:
        network, n_unstable = _stable_network(design, sample)
        traces = _simulated(design, sample, network)
        posterior = cast(SoftPosterior, infer(network, traces, method=method, **options))
        arrays = on_rows(
            design, network, torch.from_numpy(traces.row_values[rows]), torch.as_tensor(posterior.mean)[rows]
        )
        arrays["variance"] = torch.as_tensor(posterior.variance)[None, rows, design.n_observed :].clone()
        arrays["log_evidence"] = torch.as_tensor(posterior.log_evidence).reshape(1)
        arrays["limiting_variance"] = torch.tensor([watched_without_pause(network)], dtype=torch.float64)
        arrays["n_unstable"] = torch.tensor([n_unstable])
        arrays["chance_in_variance"] = torch.tensor([_chance_in_variance(design, network)], dtype=torch.float64)
        return Batch(arrays, {posterior.method})

    with single_threaded_blas():  # the matrices are small, and two libraries' idle threads would fight for the cores
        yield from map(run, samples)
