"""A network driven by a stimulus that repeats in every trial."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

import kinising_ppl as kp

N, N_HIDDEN, N_INPUTS = 8, 1, 2


@kp.models.vectorised
def model(observed: torch.Tensor, stimulus: torch.Tensor) -> None:
    couplings = pyro.sample("couplings", dist.Normal(0.0, 1.5 / N**0.5).expand([N, N]).to_event(2))
    weights = pyro.sample("weights", dist.Normal(0.0, 0.5).expand([N, N_INPUTS]).to_event(2))
    network = kp.KineticIsing(couplings, input_weights=weights, n_hidden=N_HIDDEN)
    with pyro.plate("trials", len(observed)):
        pyro.sample("spins", kp.HiddenKineticIsing(network, inputs=stimulus), obs=observed)


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    phase = torch.linspace(0, 4 * torch.pi, 61)
    stimulus = torch.stack([phase.sin(), (3 * phase).cos()], 1)
    truth = kp.KineticIsing.random(N, 1.5, n_hidden=N_HIDDEN, seed=seed)
    truth = truth.replace(input_weights=0.5 * torch.randn(N, N_INPUTS))
    observed = truth.simulate(n_trials=50, inputs=stimulus, seed=seed)[..., :-N_HIDDEN]

    start = kp.fit(observed, N_HIDDEN, inputs=stimulus, n_restarts=3, seed=seed).network
    values = {"couplings": start.couplings.float(), "weights": start.input_weights.float()}
    guide = AutoNormal(model, init_loc_fn=init_to_value(values=values), init_scale=0.03)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.02, "lrd": 0.995}), Trace_ELBO())
    for _ in range(500):
        svi.step(observed, stimulus)
    median = guide.median()
    found = kp.align(kp.KineticIsing(median["couplings"], input_weights=median["weights"]), truth)
    misfit = (found.network.input_weights - truth.input_weights).square().sum() / truth.input_weights.square().sum()
    return {"relative error": found.relative_error, "relative error of the input weights": misfit.item()}


if __name__ == "__main__":
    print(main())
