"""The theories of learning and of sparse networks, against matrices, fits, sums over parents and exact inference."""

import itertools

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_lyapunov

import kinising_ppl as kp
from kinising_ppl.core.compiled.parents import mean_given_parents
from kinising_ppl.replica.learning import Spectrum


def test_the_spectrum_is_that_of_a_large_matrix():
    normal, weights = np.polynomial.hermite_e.hermegauss(150)
    gamma = (2 * np.average(np.cosh(2 * normal) ** -2, weights=weights)) ** 2
    matrix = np.random.default_rng(0).normal(0, 500**-0.5, (500, 500))
    values = np.linalg.eigvalsh(solve_discrete_lyapunov(gamma**0.5 * matrix, (1 - gamma) * np.eye(500)))
    spectrum = Spectrum.of(torch.tensor(2.0, dtype=torch.float64))
    for power in (-1, 1, 2):  # one matrix is off by some 1 / N
        assert spectrum.mean(spectrum.values**power).item() == pytest.approx((values**power).mean(), rel=10 / 500)


def test_weak_couplings_are_learned_as_in_linear_regression():
    expected = 1 / (1 + np.array([0, 1e4, 1e6]) * 0.01**2)
    for penalty in (None, 1e4):
        np.testing.assert_allclose(kp.replica.solve_learning([0, 1e4, 1e6], 0.01, penalty).error, expected, rtol=1e-3)


@pytest.mark.parametrize("penalty", [0.05, 1.0])
def test_fits_follow_the_penalised_curve_and_never_beat_the_posterior_mean(penalty, tmp_path):
    comparison = kp.compare(kp.simulate_learning(80, 1.5, [2, 8], n_samples=5, penalty=penalty, seed=0))
    table = comparison.summary()
    assert ((table.estimate - table.theory).abs() < 4 * table.mcse + 4 / 80 * table.theory).all()
    assert (table.theory.to_numpy() > kp.replica.solve_learning([2, 8], 1.5).error.numpy()).all()
    kp.save(comparison, tmp_path / "learning.nc")
    assert kp.load(tmp_path / "learning.nc").summary().equals(table)


def test_a_learning_curve_has_gradients():
    point = torch.tensor([3.0, 1.5, 0.4], dtype=torch.float64, requires_grad=True)
    for n_arguments in (2, 3):
        assert torch.autograd.gradcheck(
            lambda x, n=n_arguments: kp.replica.solve_learning(*x[:n]).error, point, eps=1e-3, atol=1e-5
        )


@pytest.mark.parametrize(
    "call",
    [
        lambda: kp.replica.solve_learning(-1, 1.0),
        lambda: kp.replica.solve_learning(1, 50.0),
        lambda: kp.replica.solve_learning(1, 1.0, penalty=0),
        lambda: kp.replica.solve_learning([1, 2], [1, 2, 3]),
        lambda: kp.replica.solve_sparse(1.2, 1.0, 3),
        lambda: kp.replica.solve_sparse(0.5, 1.0, 1e4),
        lambda: kp.KineticIsing.random(5, in_degree=5),
        lambda: kp.KineticIsing.random(5, symmetry=1.0, in_degree=2),
    ],
)
def test_what_lies_outside_a_theory_is_refused(call):
    with pytest.raises(kp.InputError):
        call()


@pytest.mark.parametrize("scale", [0.1, 1.0, 5.0])
def test_the_mean_given_parents_is_the_sum_over_their_states(scale):
    generator = np.random.default_rng(0)
    weights, means = scale * generator.normal(size=6), generator.uniform(-1, 1, 6)
    states = np.array(list(itertools.product([1, -1], repeat=6)))
    chances, values = (1 + states * means).prod(1), np.tanh(0.3 + states @ weights)
    given = np.empty((6, 2))
    assert mean_given_parents(0.3, weights, means, given) == pytest.approx(
        np.average(values, weights=chances), abs=1e-8
    )
    expected = [[np.average(values, weights=chances * (column == side)) for side in (1, -1)] for column in states.T]
    np.testing.assert_allclose(given, expected, atol=1e-8)


def test_belief_propagation_is_exact_on_a_tree():
    couplings = np.zeros((6, 6))
    couplings[[0, 1, 3, 4, 4, 2], [3, 4, 5, 5, 0, 5]] = [1.0, -0.8, 1.2, 0.7, -0.5, 0.4]
    network = kp.KineticIsing(couplings, np.linspace(-0.3, 0.3, 6), n_hidden=3)
    trials = [network.simulate(n_steps, seed=n_steps) for n_steps in (8, 3)]
    ours = kp.infer(network, trials, method="belief", tolerance=1e-10)
    torch.testing.assert_close(ours.magnetization, kp.infer(network, trials).magnetization, atol=1e-7, rtol=0)
    dense = kp.KineticIsing.random(6, n_hidden=3, seed=0)
    assert ours.reason is None and "loops" in kp.infer(dense, trials, method="belief").reason


@pytest.mark.slow
def test_a_sparse_ensemble_agrees_with_its_theory_and_rejects_the_dense_one(tmp_path):
    study = kp.simulate_ensemble(400, 100, 2.0, n_samples=40, in_degree=1.5, method="belief", seed=0)
    comparison = kp.compare(study)
    assert comparison.verdict == "agrees"
    is_zero = (study.magnetization[:, 10].abs() < 1e-12).double().mean(1)
    assert abs(is_zero.mean() - comparison.theory.atom) < 4 * is_zero.std() / len(is_zero) ** 0.5
    assert kp.compare(study, theory=kp.replica.solve(0.8, 2.0)).verdict == "differs"
    kp.save(comparison, tmp_path / "sparse.nc")
    assert kp.load(tmp_path / "sparse.nc").study.in_degree == 1.5
    assert len(kp.plot.comparison(comparison)) == 3


@pytest.mark.slow
def test_many_parents_meet_the_dense_theory_and_a_sweep_takes_the_axis():
    few, many = (kp.replica.solve_sparse(0.8, 1.0, degree, seed=0) for degree in (15, 30))
    error = np.hypot(2 * float(many.error_of_bayes_error), float(few.error_of_bayes_error))
    assert abs(2 * many.bayes_error - few.bayes_error - kp.replica.solve(0.8, 1.0).bayes_error) < 4 * error
    table = kp.sweep({"in_degree": [1, 4]}, n_observed=240, n_hidden=60, n_samples=30, method="belief", seed=0)
    assert (abs(table.error_counted - table.error_theory) < 4 * table.error_counted_mcse).all()
