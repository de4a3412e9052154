"""Two soft spins under a stimulus that reaches only the first. Does the second feel it directly, or through the first?

The data carries the stimulus, and `az.compare` judges the two wirings by their held-out trials.
"""

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal

import kinising_ppl as kp

FIRST, SECOND = torch.eye(2)[..., None]
FIRST_ONTO_SECOND = SECOND @ FIRST.T


def network(weight: torch.Tensor, link: torch.Tensor, is_relayed: bool) -> kp.SoftSpins:
    weight, link = weight[..., None, None], link[..., None, None]
    if is_relayed:
        return kp.SoftSpins(link * FIRST_ONTO_SECOND, input_weights=weight * FIRST)
    return kp.SoftSpins(torch.zeros(2, 2), input_weights=weight * FIRST + link * SECOND)


@kp.models.vectorised
def model(traces: kp.Traces, is_relayed: bool = True) -> None:
    weight = pyro.sample("weight", dist.Normal(0.0, 2.0))
    link = pyro.sample("link", dist.Normal(0.0, 2.0))
    pyro.sample("traces", kp.HiddenSoftSpins(network(weight, link, is_relayed)), obs=traces)


def posterior(traces: kp.Traces, is_relayed: bool, seed: int) -> object:
    pyro.clear_param_store()
    guide = AutoMultivariateNormal(model, init_scale=0.1)
    steps = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.985}), Trace_ELBO())
    for _ in range(300):
        steps.step(traces, is_relayed)
    weight, link = guide.get_posterior().sample((2, 150)).unbind(-1)
    return kp.to_arviz(network(weight, link, is_relayed), traces, others={"weight": weight, "link": link}, seed=seed)


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    truth = {"weight": torch.tensor(1.5), "link": torch.tensor(0.8)}
    switches = np.arange(0.0, 10.0, 2.5)
    stimuli = [(switches, values) for values in np.random.default_rng(seed).choice([-1.0, 1.0], (20, len(switches)))]
    traces = network(**truth, is_relayed=True).simulate(10.0, 0.25, n_trials=20, inputs=stimuli, seed=seed)

    draws = {"relayed": posterior(traces, True, seed), "direct": posterior(traces, False, seed)}
    found = {"rank of the relay": float(az.compare(draws)["rank"]["relayed"])}
    for name, value in truth.items():
        own = draws["relayed"].posterior[name]
        found |= {
            f"true {name}": value.item(),
            f"mean {name}": float(own.mean()),
            f"spread of {name}": float(own.std()),
        }
    return found


if __name__ == "__main__":
    print(main())
