"""Sparse couplings under a horseshoe prior: each has a heavy-tailed scale of its own."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_median

import kinising_ppl as kp

N, N_HIDDEN, N_STEPS = 10, 1, 50


@kp.models.vectorised
def model(observed: torch.Tensor) -> None:
    overall = pyro.sample("overall", dist.HalfCauchy(0.1))
    local = pyro.sample("local", dist.HalfCauchy(1.0).expand([N, N]).to_event(2))
    unit = pyro.sample("unit", dist.Normal(0.0, 1.0).expand([N, N]).to_event(2))
    network = kp.KineticIsing(overall[..., None, None] * local * unit, n_hidden=N_HIDDEN)
    with pyro.plate("trials", len(observed)):
        pyro.sample("spins", kp.HiddenKineticIsing(network, N_STEPS), obs=observed)


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    present = torch.rand(N, N) < 0.15
    present[:3, -1] = True  # a hidden spin shows only through its children
    truth = kp.KineticIsing(0.6 * present * torch.randn(N, N).sign(), n_hidden=N_HIDDEN)
    observed = truth.simulate(N_STEPS, n_trials=30, seed=seed)[..., :-N_HIDDEN]

    guide = AutoNormal(model, init_loc_fn=init_to_median)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.998}), Trace_ELBO())
    for _ in range(1500):
        svi.step(observed)
    median = guide.median()
    found = kp.align(kp.KineticIsing(median["overall"] * median["local"] * median["unit"]), truth)
    return {
        "relative error": found.relative_error,
        "relative error with a Gaussian prior": kp.align(kp.fit(observed, N_HIDDEN, seed=seed), truth).relative_error,
        "couplings wrongly present or absent": ((found.network.couplings.abs() > 0.3) != present).sum().item(),
    }


if __name__ == "__main__":
    print(main())
