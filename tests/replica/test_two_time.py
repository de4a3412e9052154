"""The two-time theory, and the other consequences of the replica equations."""

import numpy as np
import pytest
import torch

import kinising_ppl as kp
from kinising_ppl.core.statistics import mean_and_error
from kinising_ppl.replica.two_time import solver


def test_it_is_the_papers_theory_for_independent_couplings():
    theory = kp.replica.solve_two_time(0.4, 1.0, 6, n_paths=30_000, seed=0)
    paper = kp.replica.solve(0.4, 1.0, 6)
    assert theory.converged
    assert ((theory.overlap - paper.overlap).abs() < 3.5 * theory.overlap_error).all()
    assert ((theory.bayes_error - paper.bayes_error).abs() < 3.5 * theory.error_of_bayes_error).all()
    m = np.linspace(-0.9, 0.9, 19)
    assert (theory.cdf(m, t=3) - paper.cdf(m, t=3)).abs().max() < 1.95 / theory.n_effective**0.5  # Kolmogorov's 0.1%
    assert (theory.correlation - torch.eye(7)).abs().max() < 4 / (4 * 30_000) ** 0.5


@pytest.mark.parametrize("delta", [1.0, 0.3])
def test_a_spin_without_couplings_is_a_two_state_chain(delta):
    theory = kp.replica.solve_two_time(
        0.5, 0.0, 5, bias=-0.5, self_coupling=0.7, update_probability=delta, n_paths=20_000, seed=0
    )
    means = [0.0]
    for _ in range(5):
        drawn = sum((1 + sign * means[-1]) / 2 * np.tanh(0.7 * sign - 0.5) for sign in (-1, 1))
        means.append((1 - delta) * means[-1] + delta * drawn)
    assert (np.abs(theory.overlap.numpy() - np.square(means)) < 4 * theory.overlap_error.numpy() + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"symmetry": 1.0}, {"symmetry": -1.0}, {"self_coupling": 0.5, "bias": -0.5}])
def test_it_agrees_with_sampling_on_large_networks(settings):
    study = kp.simulate_ensemble(150, 150, 1.0, 8, 24, method="gibbs", tolerance=0.03, seed=0, **settings)
    theory = kp.replica.solve_two_time(0.5, 1.0, 8, n_paths=20_000, seed=0, **settings)
    found, error = mean_and_error((study.magnetization * study.hidden_spins)[:, 2:7].mean((1, 2)).numpy())
    assert abs(found - theory.overlap[2:7].mean()) < 3.5 * np.hypot(error, theory.overlap_error[4].item())
    assert abs(found - kp.replica.solve(0.5, 1.0, 8).overlap[2:7].mean()) > 4 * error


def test_chains_that_do_not_mix_and_unchecked_couplings_are_named(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_THINNING", 1)
    with pytest.warns(kp.ConvergenceWarning) as caught:
        theory = kp.replica.solve_two_time(0.3, 4.0, 6, symmetry=1.0, n_paths=3000, seed=0)
    said = " ".join(str(warning.message) for warning in caught)
    assert not theory.converged and "did not mix" in said and "checked up to" in said
    assert (theory.overlap_error >= theory.mixing_gap).all()


def towards_infinity(values_at, sizes):
    """A line in 1/N through two sizes, at 0, with its error."""
    (small, small_error), (large, large_error) = (mean_and_error(values_at(n)) for n in sizes)
    weight = sizes[1] / (sizes[1] - sizes[0])
    return weight * large + (1 - weight) * small, np.hypot(weight * large_error, (1 - weight) * small_error)


def test_filtering_is_the_limit_of_exact_filters():
    def errors(n):
        networks, spins = kp.simulate_ensemble(3 * n // 4, n // 4, 1.0, 5, 1, seed=n).draw(range(3000))
        return ((1 - kp.filter_spins(networks, spins[:, None])[:, 0, :, 3 * n // 4 :].abs()) / 2).mean(-1).numpy()

    found, error = towards_infinity(errors, (16, 32))
    assert (np.abs(found - kp.replica.filtering(0.75, 1.0, 5).bayes_error.numpy()) <= 3.5 * error + 1e-9).all()
    assert kp.replica.filtering(0.75, 1.0).bayes_error.item() == pytest.approx(found[-1], abs=3.5 * error[-1])


def test_the_information_is_the_limit_of_exact_evidences():
    def informations(n):
        networks, spins = kp.simulate_ensemble(n // 2, n // 2, 1.0, 4, 1, seed=n).draw(range(3000))
        whole = networks.replace(n_hidden=0)
        halves = [kp.log_evidence(whole, kp.hide(spins[:, None], half)) for half in (range(n // 2), range(n // 2, n))]
        return ((kp.log_evidence(whole, spins[:, None]) - sum(halves))[:, 0] / n).numpy()

    found, error = towards_infinity(informations, (8, 16))
    assert abs(found - kp.replica.information(0.5, 1.0, 4).item()) < 3.5 * error < 0.1 * found
