"""Ensembles of Glauber dynamics, at rate 1."""

from collections.abc import Iterator

import torch

from kinising_ppl.core.data.flips import Flips
from kinising_ppl.core.seeds import child_seed, stream
from kinising_ppl.core.threads import thread_map
from kinising_ppl.ensembles.batch import Batch, on_rows
from kinising_ppl.ensembles.design import Design
from kinising_ppl.inference.dispatch import MethodOptions
from kinising_ppl.inference.verbs import infer
from kinising_ppl.models.glauber.network import Glauber

_CHEAP_TO_HOLD = 12  # hidden spins, up to which samples share the threads


def draw_sample(design: Design, sample: int) -> tuple[Glauber, Flips, torch.Tensor]:
    """The network, all its flips, and the hidden spins on the rows."""
    network = Glauber(*design._graph(sample, stream(design.seed, "ensemble", sample)), n_hidden=design.n_hidden)
    flips = network.simulate(design.times[-1], seed=child_seed(design.seed, "ensemble path", sample))
    return network, flips, torch.as_tensor(flips.at(design.times))[:, design.n_observed :]


def run_batch(design: Design, samples: range, method: str, options: MethodOptions) -> Iterator[Batch]:
    """The samples' answers, in order."""

    def run(sample: int) -> Batch:
        network, flips, _ = draw_sample(design, sample)
        seed = child_seed(design.seed, "ensemble inference", sample)
        posterior = infer(network, flips, times=design.times, method=method, seed=seed, **options)
        truth = torch.as_tensor(flips.at(design.times))
        arrays = on_rows(design, network, truth, torch.as_tensor(posterior.magnetization))
        arrays["hidden_spins"] = arrays["hidden_spins"].to(torch.int8)
        if posterior.log_evidence is not None:
            arrays["log_evidence"] = posterior.log_evidence.reshape(1)
        return Batch(arrays, {posterior.method}, int(not posterior.converged))

    return thread_map(run, samples, threaded=design.n_hidden <= _CHEAP_TO_HOLD)
