"""Dale's law: each spin only excites or only inhibits, and which it does is unknown.

Given the couplings, each spin's type is a two-component mixture, which is summed out. Flipping a hidden spin flips
its outgoing couplings, so it is taken to excite.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

import kinising_ppl as kp

N, N_HIDDEN, N_STEPS = 10, 1, 50


def log_probability_of_types(couplings: torch.Tensor) -> torch.Tensor:
    """`(type, ..., spin)`, inhibitory first. The wall at zero is a steep sigmoid, so that gradients can cross it."""
    return torch.nn.functional.logsigmoid(50 * torch.stack([-couplings, couplings])).sum(-2)


@kp.models.vectorised
def model(observed: torch.Tensor) -> None:
    couplings = pyro.sample("couplings", dist.Normal(0.0, 0.5).expand([N, N]).to_event(2))
    types = log_probability_of_types(couplings)
    pyro.factor("dale", types[..., :-N_HIDDEN].logsumexp(0).sum(-1) + types[1, ..., -N_HIDDEN:].sum(-1))
    with pyro.plate("trials", len(observed)):
        pyro.sample(
            "spins", kp.HiddenKineticIsing(kp.KineticIsing(couplings, n_hidden=N_HIDDEN), N_STEPS), obs=observed
        )


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    excites = torch.arange(N) % 2 == 1
    truth = kp.KineticIsing(0.4 * torch.randn(N, N).abs() * (2 * excites - 1), n_hidden=N_HIDDEN)
    observed = truth.simulate(N_STEPS, n_trials=30, seed=seed)[..., :-N_HIDDEN]

    free = kp.fit(observed, N_HIDDEN, n_restarts=3, seed=seed)
    start = kp.align(free, free.network.replace(couplings=torch.eye(N)[-1].expand(N, N))).network.couplings
    guide = AutoNormal(model, init_loc_fn=init_to_value(values={"couplings": start.float()}), init_scale=0.02)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.02, "lrd": 0.997}), Trace_ELBO())
    for _ in range(800):
        svi.step(observed)
    couplings = guide.median()["couplings"]
    return {
        "types wrong": (log_probability_of_types(couplings).argmax(0) != excites).sum().item(),
        "relative error": kp.align(kp.KineticIsing(couplings), truth).relative_error,
        "relative error without the law": kp.align(free, truth).relative_error,
    }


if __name__ == "__main__":
    print(main())
