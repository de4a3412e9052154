"""The paper's model: the couplings are known, and Pyro sums over the hidden spins."""

import torch

import kinising_ppl as kp


def main(seed: int = 0) -> dict[str, float]:
    network = kp.KineticIsing.random(n_spins=20, coupling_strength=2.0, n_hidden=3, seed=seed)
    spins = network.simulate(n_steps=30, n_trials=20, seed=seed)

    marginals = kp.enumerate_marginals(kp.models.kinetic_ising, network, spins[..., :17])
    rows = [torch.stack([marginals.mean[f"hidden_{t}_{i}"] for i in range(17, 20)], -1) for t in range(31)]
    magnetization = torch.stack(rows, 1)  # (trial, time, hidden)
    return {
        "counted error": (magnetization.sign() != spins[..., 17:]).double().mean().item(),
        "expected error": ((1 - magnetization.abs()) / 2).mean().item(),
        "replica error": kp.replica.solve(17 / 20, 2.0, n_steps=30).bayes_error.mean().item(),
    }


if __name__ == "__main__":
    print(main())
