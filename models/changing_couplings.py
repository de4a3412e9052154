"""Conditions that have their own rates and share most couplings. A horseshoe prior lets a few of those change.

The changes that are absent shrink to nothing, so each condition borrows from the others. A real one is left alone.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

import kinising_ppl as kp

N, N_HIDDEN, N_STEPS, N_CONDITIONS, N_TRIALS = 6, 1, 50, 3, 20
CHANGE = 0.6  # from spin 0 onto spin 1, in the last condition


@kp.models.vectorised
def model(observed: torch.Tensor) -> None:
    shared = pyro.sample("shared", dist.Normal(0.0, 1.0).expand([N, N]).to_event(2))
    with pyro.plate("conditions", N_CONDITIONS, dim=-2):
        biases = pyro.sample("biases", dist.Normal(0.0, 1.0).expand([N]).to_event(1))
        sizes = pyro.sample("sizes", dist.HalfCauchy(0.01).expand([N, N]).to_event(2))
        own = pyro.sample("own", dist.Normal(0.0, 1.0).expand([N, N]).to_event(2))
        couplings = pyro.deterministic("couplings", shared + sizes * own, event_dim=2)
        network = kp.KineticIsing(couplings, biases, n_hidden=N_HIDDEN)
        with pyro.plate("trials", N_TRIALS, dim=-1):
            pyro.sample("spins", kp.HiddenKineticIsing(network, N_STEPS), obs=observed)


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    couplings = kp.KineticIsing.random(N, 1.2, seed=seed).couplings.repeat(N_CONDITIONS, 1, 1)
    couplings[-1, 1, 0] += CHANGE
    truths = kp.KineticIsing(couplings, 0.3 * torch.randn(N_CONDITIONS, N), n_hidden=N_HIDDEN)
    observed = truths.simulate(N_STEPS, n_trials=N_TRIALS, seed=seed)[..., :-N_HIDDEN]

    pooled = kp.fit(observed.flatten(0, 1), N_HIDDEN, drift=False, n_restarts=3, seed=seed)
    start = {"shared": pooled.network.couplings.float(), "own": torch.zeros(N_CONDITIONS, 1, N, N)}
    guide = AutoNormal(model, init_loc_fn=init_to_value(values=start, fallback=pyro.infer.autoguide.init_to_median))
    steps = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.998}), Trace_ELBO())
    for _ in range(1500):
        steps.step(observed)
    sites = guide.median()
    seen = slice(N - N_HIDDEN)
    found = (sites["shared"] + sites["sizes"] * sites["own"])[:, 0, seen, seen]

    changes = found[-1] - found[0]
    fits = [kp.fit(trials, initial=pooled, seed=seed) for trials in observed]
    separate = torch.stack([fit.network.couplings[seen, seen] for fit in fits])
    return {
        "true change": CHANGE,
        "mean change": changes[1, 0].item(),
        "largest other change": changes.abs().flatten().sort().values[-2].item(),
        "error": (found - couplings[:, seen, seen]).square().mean().sqrt().item(),
        "error of separate fits": (separate - couplings[:, seen, seen]).square().mean().sqrt().item(),
    }


if __name__ == "__main__":
    print(main())
