"""A damped oscillator, of which one coordinate is read with noise at uneven times. What are its frequency and damping?

A linear network with hidden spins has free directions. This one has three parameters, and its spectrum fixes them all.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_median

import kinising_ppl as kp

TURN = torch.tensor([[0.0, -1.0], [1.0, 0.0]])


def network(frequency: torch.Tensor, damping: torch.Tensor, reading_noise: torch.Tensor) -> kp.SoftSpins:
    couplings = frequency[..., None, None] * TURN + (1 - damping[..., None, None]) * torch.eye(2)  # the leak is 1
    return kp.SoftSpins(couplings, n_hidden=1, reading_noise=reading_noise[..., None])


@kp.models.vectorised
def model(traces: kp.Traces) -> None:
    names = ("frequency", "damping", "reading_noise")
    parameters = {name: pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in names}
    pyro.sample("traces", kp.HiddenSoftSpins(network(**parameters)), obs=traces)


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    truth = {"frequency": torch.tensor(2.0), "damping": torch.tensor(0.3), "reading_noise": torch.tensor(0.5)}
    times = np.cumsum(np.random.default_rng(seed).choice([0.1, 0.2, 0.5], 800))
    traces = network(**truth).simulate(times=times, seed=seed).only([0])

    guide = AutoNormal(model, init_loc_fn=init_to_median)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99}), Trace_ELBO())
    for _ in range(300):
        svi.step(traces)
    found = {}
    for name, (low, middle, high) in guide.quantiles([0.16, 0.5, 0.84]).items():
        found |= {
            f"true {name}": truth[name].item(),
            f"mean {name}": middle.item(),
            f"spread of {name}": (high - low).item() / 2,
        }
    return found


if __name__ == "__main__":
    print(main())
