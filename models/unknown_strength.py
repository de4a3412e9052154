"""Unknown couplings with a prior on their strength k. Each draw of k gives a draw of the replica Bayes error."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import kinising_ppl as kp

N, N_HIDDEN, N_STEPS = 8, 1, 50


@kp.models.vectorised
def model(observed: torch.Tensor) -> None:
    strength = pyro.sample("strength", dist.LogNormal(0.0, 1.0))
    scales = strength[..., None, None] * torch.full((N, N), N**-0.5)
    couplings = pyro.sample("couplings", dist.Normal(0.0, scales).to_event(2))
    with pyro.plate("trials", len(observed)):
        pyro.sample(
            "spins", kp.HiddenKineticIsing(kp.KineticIsing(couplings, n_hidden=N_HIDDEN), N_STEPS), obs=observed
        )


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    truth = kp.KineticIsing.random(N, coupling_strength=1.5, n_hidden=N_HIDDEN, seed=seed)
    observed = truth.simulate(N_STEPS, n_trials=20, seed=seed)[..., :-N_HIDDEN]

    start = {"couplings": kp.fit(observed, N_HIDDEN, n_restarts=3, seed=seed).network.couplings.float()}
    sampler = MCMC(NUTS(model, init_strategy=init_to_value(values=start)), num_samples=200, warmup_steps=100)
    sampler.run(observed)
    strength = sampler.get_samples()["strength"]
    error = kp.replica.solve(1 - N_HIDDEN / N, strength).bayes_error
    return {
        "true k": 1.5,
        "mean of k": strength.mean().item(),
        "spread of k": strength.std().item(),
        "true Bayes error": kp.replica.solve(1 - N_HIDDEN / N, 1.5).bayes_error.item(),
        "mean of the Bayes error": error.mean().item(),
        "spread of the Bayes error": error.std().item(),
    }


if __name__ == "__main__":
    print(main())
