"""Four channels in continuous time follow one hidden gate. How strongly do they, and how slow is the gate?"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS

import kinising_ppl as kp

N_CHANNELS = 4


def network(strength: torch.Tensor, persistence: torch.Tensor) -> kp.Glauber:
    from_the_gate = torch.stack([strength] * N_CHANNELS + [persistence], -1)
    return kp.Glauber(torch.nn.functional.pad(from_the_gate[..., None], (N_CHANNELS, 0)), n_hidden=1)


@kp.models.vectorised
def model(flips: kp.Flips) -> None:
    strength = pyro.sample("strength", dist.HalfNormal(2.0))  # its sign is the gate's, which is free
    persistence = pyro.sample("persistence", dist.Normal(0.0, 1.0))
    pyro.sample("flips", kp.HiddenGlauber(network(strength, persistence)), obs=flips)


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    truth = {"strength": torch.tensor(0.8), "persistence": torch.tensor(1.2)}
    flips = network(**truth).simulate([200.0, 400.0], seed=seed).only(range(N_CHANNELS))
    flips = kp.hide(flips, [0], during=(50.0, 150.0))  # one electrode was loose for a while

    sampler = MCMC(NUTS(model), num_samples=150, warmup_steps=75)
    sampler.run(flips)
    found = {}
    for name, draws in sampler.get_samples().items():
        found |= {
            f"true {name}": truth[name].item(),
            f"mean {name}": draws.mean().item(),
            f"spread of {name}": draws.std().item(),
        }
    return found


if __name__ == "__main__":
    print(main())
