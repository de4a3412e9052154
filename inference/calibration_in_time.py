"""Is NUTS right on a user's own model in continuous time? It prints a table."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import pyro
import pyro.distributions as dist
import torch
from measure import run, show
from pyro.infer import MCMC, NUTS

import kinising_ppl as kp

Model = Callable[..., None]
ONTO_SEEN, ONTO_HIDDEN = torch.tensor([[[0.0, 1.0], [0.0, 0.0]], [[0.0, 0.0], [1.0, 0.0]]]).double()


def _loop() -> torch.Tensor:
    """A seen spin and a hidden one act on each other. The first coupling is positive, which fixes the hidden sign."""
    onto_seen = pyro.sample("onto the seen spin", dist.LogNormal(0.0, 0.4))
    return onto_seen * ONTO_SEEN + pyro.sample("onto the hidden spin", dist.Normal(-0.6, 0.3)) * ONTO_HIDDEN


def glauber(data: kp.Flips | None = None) -> None:
    pyro.sample("data", kp.HiddenGlauber(kp.Glauber(_loop(), n_hidden=1), 80.0), obs=data)


def soft(data: kp.Traces | None = None) -> None:
    network = kp.SoftSpins(_loop(), n_hidden=1, allow_unstable=True)
    pyro.sample("data", kp.HiddenSoftSpins(network, torch.arange(0, 40, 0.5)), obs=data)


def hierarchical(data: kp.DataBatch | None = None) -> None:
    shared = pyro.sample("shared", dist.Normal(0.0, 0.5))
    spread = pyro.sample("spread", dist.LogNormal(-1.0, 0.4))
    with pyro.plate("cells", 3):
        couplings = pyro.sample("couplings", dist.Normal(shared, spread))[..., None, None] * ONTO_SEEN
        pyro.sample("data", kp.HiddenGlauber(kp.Glauber(couplings), 40.0), obs=data)


def simulate(model: Model, seed: int) -> tuple[dict[str, torch.Tensor], object]:
    pyro.set_rng_seed(seed)
    trace = pyro.poutine.util.prune_subsample_sites(pyro.poutine.trace(model).get_trace())
    values = {name: trace.nodes[name]["value"] for name in trace.stochastic_nodes}
    data = values.pop("data")
    return values, data


def estimate(model: Model, n_times_counted: float, data: object, seed: int) -> dict[str, torch.Tensor]:
    pyro.set_rng_seed(seed)
    sampler = MCMC(NUTS(pyro.poutine.scale(model, n_times_counted)), 57, 40, disable_progbar=True)
    with warnings.catch_warnings(action="ignore"):
        sampler.run(data)
    return sampler.get_samples()


def in_time() -> None:
    cases = [
        ("Glauber, one hidden spin", glauber, 1.0, 50),
        ("Soft, one hidden spin", soft, 1.0, 40),
        ("Glauber, three cells pooled in part", hierarchical, 1.0, 30),
        ("The first, with its density to the power 9", glauber, 9.0, 30),
    ]

    def rows(executor: ProcessPoolExecutor) -> Iterator[list[object]]:
        for name, model, n_times_counted, n_runs in cases:
            procedure = partial(simulate, model), partial(estimate, model, n_times_counted)
            result = kp.calibrate(*procedure, n_runs, executor, seed=0)
            summary = result.summary()
            yield [name, n_runs, f"{summary.p_value.min():.2g}", summary.finding[summary.p_value.idxmin()]]

    with ProcessPoolExecutor(None, get_context("spawn"), torch.set_num_threads, (1,)) as executor:
        show(["Model", "Runs", "Smallest p-value, corrected", "Finding"], rows(executor))


if __name__ == "__main__":
    run(in_time)
