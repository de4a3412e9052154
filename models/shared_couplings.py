"""Several subjects whose couplings are a shared matrix, plus a part of their own whose size is unknown.

A subject with little data borrows from the others. The shared matrix also ties the sign of the hidden spin across
subjects, so one fit to all the data starts the sampler.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import kinising_ppl as kp

N, N_HIDDEN, N_STEPS, N_SUBJECTS, N_TRIALS = 5, 1, 30, 4, 10
SPREAD = 0.1


@kp.models.vectorised
def model(observed: torch.Tensor) -> None:
    shared = pyro.sample("shared", dist.Normal(0.0, 1.0).expand([N, N]).to_event(2))
    spread = pyro.sample("spread", dist.LogNormal(-2.0, 1.0))
    with pyro.plate("subjects", N_SUBJECTS, dim=-2):
        own = pyro.sample("own", dist.Normal(0.0, 1.0).expand([N, N]).to_event(2))
        network = kp.KineticIsing(shared + spread[..., None, None] * own, n_hidden=N_HIDDEN)
        with pyro.plate("trials", N_TRIALS, dim=-1):
            pyro.sample("spins", kp.HiddenKineticIsing(network, N_STEPS), obs=observed)


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    shared = kp.KineticIsing.random(N, 1.5, n_hidden=N_HIDDEN, seed=seed)
    truths = shared.replace(couplings=shared.couplings + SPREAD * torch.randn(N_SUBJECTS, N, N))
    observed = truths.simulate(N_STEPS, n_trials=N_TRIALS, seed=seed)[..., :-N_HIDDEN]

    pooled = kp.fit(observed.flatten(0, 1), N_HIDDEN, n_restarts=3, seed=seed)
    start = {"shared": pooled.network.couplings.float(), "own": torch.zeros(N_SUBJECTS, 1, N, N)}
    sampler = MCMC(NUTS(model, init_strategy=init_to_value(values=start)), num_samples=400, warmup_steps=100)
    sampler.run(observed)
    sites = sampler.get_samples(group_by_chain=True)

    couplings = sites["shared"][:, :, None] + sites["spread"][..., None, None, None] * sites["own"][:, :, :, 0]
    networks = kp.KineticIsing(couplings, n_hidden=N_HIDDEN)
    draws = kp.to_arviz(networks, list(observed), others={"spread": sites["spread"]}, seed=seed)
    first_subject = shared.replace(couplings=draws.posterior["couplings"].sel(group=0).mean(("chain", "draw")).values)
    truth = shared.replace(couplings=truths.couplings[0])
    return {
        "true spread": SPREAD,
        "mean of the spread": float(draws.posterior["spread"].mean()),
        "its standard deviation": float(draws.posterior["spread"].std()),
        "relative error": kp.align(first_subject, truth).relative_error,
        "relative error alone": kp.align(kp.fit(observed[0], N_HIDDEN, n_restarts=3, seed=seed), truth).relative_error,
    }


if __name__ == "__main__":
    print(main())
