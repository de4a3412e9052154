"""Seen spins that noise has flipped. This changes the enumerated program itself: now every spin is latent."""

import pyro
import torch

import kinising_ppl as kp


def model(network: kp.KineticIsing, readings: torch.Tensor, noise: float) -> None:
    """`readings` are `(trial, time, seen spin)`, each wrong with probability `noise`."""
    field = torch.zeros(network.n_spins, dtype=torch.float64)
    with pyro.plate("trials", len(readings)):
        for t in pyro.markov(range(readings.shape[1])):
            row = [kp.models.spin_site(f"spin_{t}_{i}", field[..., i]) for i in range(network.n_spins)]
            for i in range(network.n_observed):
                reading = kp.models.Spin(probs=(1 + row[i] * (1 - 2 * noise)) / 2)
                pyro.sample(f"reading_{t}_{i}", reading, obs=readings[:, t, i])
            field = torch.stack(torch.broadcast_tensors(*row), -1) @ network.couplings.T + network.biases


def main(seed: int = 0) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    network = kp.KineticIsing.random(5, coupling_strength=3.0, n_hidden=1, seed=seed)
    spins = network.simulate(n_steps=20, n_trials=60, seed=seed)
    readings = spins[..., :4] * torch.where(torch.rand(60, 21, 4) < 0.1, -1, 1)

    results = {
        noise: kp.enumerate_marginals(model, network, readings, noise) for noise in (0.05, 0.075, 0.1, 0.125, 0.15)
    }
    best = max(results, key=lambda noise: results[noise].log_evidence.item())
    means = torch.stack(list(results[best].mean.values()), -1).reshape(spins.shape)
    wrong, naive = means.sign() != spins, kp.infer(network, readings).prediction != spins
    return {
        "most likely noise": best,
        "wrong readings": naive[..., :4].double().mean().item(),
        "wrong after denoising": wrong[..., :4].double().mean().item(),
        "hidden error, ignoring the noise": naive[..., 4].double().mean().item(),
        "hidden error": wrong[..., 4].double().mean().item(),
    }


if __name__ == "__main__":
    print(main())
