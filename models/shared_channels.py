"""Glauber dynamics in several cells, whose couplings are a shared matrix plus a part of their own.

Each cell's flips are one value in a plate. `az.compare` then says how much the cells have in common.
"""

import arviz as az
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal

import kinising_ppl as kp

N, N_CELLS, SPREAD = 3, 6, 0.15
POOLINGS = {"partial": None, "complete": 1e-3, "none": 1.0}  # the spread, where it is not learned


@kp.models.vectorised
def model(flips: kp.DataBatch, spread: float | None = None) -> None:
    shared = pyro.sample("shared", dist.Normal(0.0, 0.5).expand([N, N]).to_event(2))
    size = pyro.sample("spread", dist.LogNormal(-2.0, 1.0)) if spread is None else torch.tensor(spread)
    with pyro.plate("cells", N_CELLS):
        own = pyro.sample("own", dist.Normal(0.0, 1.0).expand([N, N]).to_event(2))
        couplings = pyro.deterministic("couplings", shared + size[..., None, None] * own, event_dim=2)
        pyro.sample("flips", kp.HiddenGlauber(kp.Glauber(couplings)), obs=flips)


def posterior(cells: dict[str, kp.Flips], spread: float | None, seed: int) -> object:
    flips = kp.DataBatch(list(cells.values()))
    pyro.clear_param_store()
    guide = AutoMultivariateNormal(model, init_scale=0.1)
    steps = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.992}), Trace_ELBO())
    for _ in range(400):
        steps.step(flips, spread)
    couplings = Predictive(model, guide=guide, num_samples=400, return_sites=["couplings"])(flips, spread)["couplings"]
    return kp.to_arviz(kp.Glauber(couplings.reshape(2, 200, N_CELLS, N, N)), cells, seed=seed)


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    truths = kp.Glauber(0.5 * torch.randn(N, N) + SPREAD * torch.randn(N_CELLS, N, N))
    cells = {
        f"cell {k}": truths.member((k,)).simulate(20.0, n_trials=8 + 2 * k, seed=N_CELLS * seed + k)
        for k in range(N_CELLS)
    }
    ranking = az.compare({name: posterior(cells, spread, seed) for name, spread in POOLINGS.items()})
    return {f"rank of {name} pooling": float(ranking["rank"][name]) for name in POOLINGS}


if __name__ == "__main__":
    print(main())
