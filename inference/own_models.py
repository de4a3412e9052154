"""`SpinChain` beside Pyro's own tools. Writes a table of docs/benchmarks.md, and the pictures of two pages."""

import warnings
from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from measure import duration, publish, run, timed

import kinising_ppl as kp


def speed(n_spins: int = 6, n_rows: int = 2000) -> None:
    torch.manual_seed(0)
    states = kp.spin_states(n_spins, torch.float64)
    couplings, weights = (0.4 * torch.randn(2, n_spins, n_spins, dtype=torch.float64)).unbind()
    readings = kp.SpinChain(couplings, 0.0, dist.Normal(states @ weights, 1.0).to_event(1), n_rows).sample()
    leaves = couplings.requires_grad_(), weights.requires_grad_()

    def emission(spins: torch.Tensor) -> dist.Distribution:
        return dist.Normal(spins @ weights, 1.0).to_event(1)

    def program() -> None:
        row = None
        for t in pyro.markov(range(n_rows)):
            row = kp.models.kinetic_step(t, row, couplings, joint=True)
            pyro.sample(f"reading_{t}", emission(row), obs=readings[t])

    def chain() -> torch.Tensor:
        logits = states @ couplings.T @ states.T
        logits = torch.cat([0 * logits[None], logits.expand(n_rows - 1, -1, -1)]).log_softmax(-1)
        return dist.DiscreteHMM(logits[0, 0], logits, emission(states)).log_prob(readings)

    def with_gradient(evidence: Callable[[], torch.Tensor]) -> torch.Tensor:
        value = evidence()
        return torch.cat([value.detach()[None], *(each.ravel() for each in torch.autograd.grad(value, leaves))])

    ways = {
        "`SpinChain`": (lambda: kp.SpinChain(couplings, 0.0, emission(states)).log_prob(readings), 20),
        "`DiscreteHMM`": (chain, 5),
        "`kinetic_step`, enumerated": (
            lambda: -pyro.infer.TraceEnum_ELBO(max_plate_nesting=0).differentiable_loss(program, lambda: None),
            1,
        ),
    }
    runs = {name: [timed(with_gradient, way) for _ in range(repeats)] for name, (way, repeats) in ways.items()}
    best = {name: min(each, key=lambda one: one[1]) for name, each in runs.items()}
    ours, our_time = best["`SpinChain`"]
    rows = [
        [name, duration(seconds), f"{seconds / our_time:.0f}", f"{(values - ours).abs().max():.0e}"]
        for name, (values, seconds) in best.items()
    ]
    publish("spin chain", ["Value and gradient", "Time", "Times as long", "Largest difference"], rows)


def calibration() -> None:
    """The noisy channel, with one spin. Its exact posterior is taken on a grid."""
    couplings, flips = torch.meshgrid(torch.linspace(-1.5, 1.5, 61), torch.linspace(0.02, 0.4, 39), indexing="ij")
    grid = {"coupling": couplings.ravel(), "flip": flips.ravel()}

    def channel(coupling: torch.Tensor, flip: torch.Tensor) -> kp.SpinChain:
        chances = 0.5 + kp.spin_states(1)[:, 0] * (0.5 - flip[..., None, None])
        return kp.SpinChain(coupling[..., None, None], 0.2, dist.Bernoulli(chances), 100)

    def simulate(seed: int) -> tuple[dict[str, torch.Tensor], torch.Tensor]:
        torch.manual_seed(seed)
        point = torch.randint(couplings.numel(), ())
        truth = {name: values[point] for name, values in grid.items()}
        return truth, channel(**truth).sample()

    def estimate(bits: torch.Tensor, seed: int) -> dict[str, torch.Tensor]:
        torch.manual_seed(seed)
        points = dist.Categorical(logits=channel(**grid).log_prob(bits)).sample((100,))
        return {name: values[points] for name, values in grid.items()}

    print(kp.calibrate(simulate, estimate, seed=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", kp.DataWarning)
    run(speed, calibration)
