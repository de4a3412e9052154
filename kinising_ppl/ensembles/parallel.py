"""Ensembles of parallel dynamics."""

from collections.abc import Iterator

import numpy as np
import torch

from kinising_ppl.core.seeds import child_seed
from kinising_ppl.ensembles.batch import Batch
from kinising_ppl.ensembles.design import Design
from kinising_ppl.inference.dispatch import Method, MethodOptions, infer
from kinising_ppl.inference.engines import exact_is_cheap
from kinising_ppl.models.parallel.network import KineticIsing


def _first(networks: KineticIsing) -> KineticIsing:
    return networks.replace(couplings=networks.couplings[0], biases=networks.biases.reshape(-1, networks.n_spins)[0])


def draw_sample(design: Design, sample: int) -> tuple[KineticIsing, torch.Tensor, torch.Tensor]:
    """The network, all its spins, and the hidden ones alone."""
    networks, spins = design.draw(range(sample, sample + 1))
    truth = torch.from_numpy(spins[0]).to(torch.float64)
    return _first(networks), truth, truth[:, design.n_observed :]


def _future_check(networks: KineticIsing, spins: torch.Tensor, m: torch.Tensor) -> torch.Tensor:
    n = networks.n_observed
    onto_seen = networks.couplings[:, :n]
    surprise = m[:, 1:, :n] - torch.tanh(m[:, :-1] @ onto_seen.mT + networks.biases[..., None, :n])
    terms = (spins[:, :-1, n:] - m[:, :-1, n:]) * (surprise @ onto_seen[..., n:])
    return terms.sum((1, 2)) / max(terms[0].numel(), 1)


def _run(design: Design, samples: range, method: Method, options: MethodOptions) -> Batch:
    """Exact inference takes the whole batch. Other methods get one sample, so that batching cannot change a result."""
    networks, spins = design.draw(samples)
    arrays = {"hidden_spins": torch.from_numpy(spins[..., design.n_observed :].copy())}
    observed: np.ndarray = spins
    if design.has_gaps:
        arrays["gaps"] = torch.from_numpy(np.array([design._gaps(sample) for sample in samples]))
        observed = np.where(arrays["gaps"], np.nan, spins[..., : design.n_observed])
    if design.has_own_networks:
        arrays |= {"couplings": networks.couplings, "biases": networks.biases.expand(len(samples), -1)}
    networks = design.assumed(networks, samples)
    if method == "exact":
        posterior = infer(networks, observed[:, None], method=method, seed=0, **options)
    else:
        seed = child_seed(design.seed, "ensemble inference", samples[0])
        posterior = infer(_first(networks), observed[0], method=method, seed=seed, **options)
    m = torch.as_tensor(posterior.magnetization).reshape(spins.shape)
    arrays["magnetization"] = m[..., design.n_observed :].clone()
    arrays["future_check"] = _future_check(networks, torch.from_numpy(spins), m)
    if posterior.log_evidence is not None:
        arrays["log_evidence"] = posterior.log_evidence.reshape(-1)
    return Batch(arrays, {posterior.method}, int(not posterior.converged))


def run_batch(design: Design, samples: range, method: Method, options: MethodOptions) -> Iterator[Batch]:
    """The samples' answers, in order."""
    if method == "auto" and not design.has_gaps and exact_is_cheap(design.blank_sample()):
        method = "exact"
    most = max(2, 2**30 // 4 ** min(design.n_hidden, 15)) if method == "exact" else 1
    return (_run(design, batch, method, options) for batch in design.batches(samples, most))
