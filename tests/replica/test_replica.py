import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import integrate

import kinising_ppl as kp
from kinising_ppl.core.gaussian import average_spin
from kinising_ppl.replica.step import Step, advance

# lambda, k, branch, Q, qhat, error, free energy per step
STATIONARY = [
    (0.4, 1, "bayes", 0.3688687, 0.2419074, 0.2320348, 0.2300734),
    (0.4, 1, "informed", 0.3688687, 0.2419074, 0.2320348, 0.2300734),
    (0.8, 0.2, "bayes", 0.0583648, 0.0308126, 0.4018020, 0.5423353),
    (0.8, 0.6, "bayes", 0.3274633, 0.2241607, 0.2497964, 0.4725050),
    (0.8, 2, "bayes", 0.8212196, 1.2123277, 0.0606117, 0.2639334),
    (1, 1, "bayes", 0.6087326, 0.6057055, 0.1368087, 0.4620089),
    (0.1, 10, "uninformed", 0.4275374, 0.2225111, 0.2082293, 0.0561140),
    (0.1, 10, "bayes", 0.4275374, 0.2225111, 0.2082293, 0.0561140),
    (0.1, 10, "informed", 0.9987710, 7.3264579, 0.0003995, 0.0644157),
    (0.15, 10, "uninformed", 0.6066400, 0.4381997, 0.1384767, 0.0750237),
    (0.15, 10, "informed", 0.9988070, 7.3728475, 0.0003877, 0.0644720),
    (0.15, 10, "bayes", 0.9988070, 7.3728475, 0.0003877, 0.0644720),
]


@pytest.mark.parametrize("row", STATIONARY)
def test_stationary_reference_values(row):
    theory = kp.replica.solve(*row[:2], branch=row[2])
    found = [theory.overlap, theory.conjugate_overlap, theory.bayes_error, theory.free_energy_rate]
    assert_allclose(found, row[3:], rtol=0, atol=1e-6)
    assert theory.converged and theory.free_energy is None


def test_reference_values_over_time():
    theory = kp.replica.solve(0.4, 1.0, 20)
    found = [*theory.overlap[[0, 1, 19, 20]], theory.bayes_error[0], theory.free_energy]
    assert_allclose(found, [0.190303, 0.335845, 0.341936, 0.227255, 0.315786, 4.892641], rtol=0, atol=1e-6)
    assert theory.conjugate_overlap[20] == 0


@pytest.mark.parametrize(("n_steps", "expected", "digits"), [(20, (1.6525, 1.6645), 4), (60, (4.653, 4.243), 3)])
@pytest.mark.slow
def test_the_winner_depends_on_the_length(n_steps, expected, digits):
    theory = kp.replica.solve(0.15, 10.0, n_steps)
    gap, lowest = theory.free_energy_gap.item(), theory.free_energy.item()
    assert (round(lowest - min(gap, 0), digits), round(lowest + max(gap, 0), digits)) == expected


def printed_integrals(fraction, k, overlap, conjugate):
    """Q(t + 1), qhat(t) and the step's share of f, by the three-fold integrals as the paper prints them."""
    z = np.linspace(-9, 9, 121)
    w = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    psi = k * np.sqrt(fraction + (1 - fraction) * overlap) * z[:, None, None]
    b = psi + k * np.sqrt((1 - fraction) * (1 - overlap)) * z
    a = b + np.sqrt(conjugate) * z[:, None]
    ratio = np.cosh(a) / np.cosh(b)
    mean_ratio = ratio @ w
    total = w @ mean_ratio @ w
    next_overlap = w @ (((np.tanh(a) * ratio) @ w) ** 2 / mean_ratio) @ w / total
    hidden = w @ ((((np.tanh(a) - np.tanh(b)) * ratio) @ w) ** 2 / mean_ratio) @ w / total
    energy, seen = -(1 - fraction) * (w @ (mean_ratio * np.log(mean_ratio)) @ w) / total, 0.0
    for s in (-1, 1):
        v = (np.exp(s * b) / (2 * np.cosh(b)))[:, 0]
        seen += w @ ((((s - np.tanh(b[:, 0])) * v) @ w) ** 2 / (v @ w))
        energy -= fraction * w @ ((v @ w) * np.log(v @ w))
    return next_overlap, k**2 * ((1 - fraction) * hidden + fraction * seen), energy


@pytest.mark.parametrize(("fraction", "k"), [(0.4, 1.0), (0.8, 2.0), (0.1, 1.5)])
def test_the_solution_satisfies_the_printed_integrals(fraction, k):
    theory = kp.replica.solve(fraction, k, 3)
    overlap, conjugate = theory.overlap.numpy(), theory.conjugate_overlap.numpy()
    steps = np.array([printed_integrals(fraction, k, overlap[t], conjugate[t + 1]) for t in range(3)])
    assert_allclose(steps[:, 0], overlap[1:], rtol=0, atol=1e-9)
    assert_allclose(steps[:, 1], conjugate[:-1], rtol=0, atol=1e-9)
    z, w = np.polynomial.hermite_e.hermegauss(150)
    phi = np.sqrt(conjugate[0]) * z
    assert w @ (np.tanh(phi) * np.sinh(phi)) / (w @ np.cosh(phi)) == pytest.approx(overlap[0], abs=1e-9)
    first = w @ (np.cosh(phi) * np.log(2 * np.cosh(phi))) / (w @ np.cosh(phi))
    printed = (1 - fraction) * ((conjugate * (1 + overlap)).sum() / 2 - first) + steps[:, 2].sum()
    assert theory.free_energy.item() == pytest.approx(printed + math.log(2), abs=1e-9)


@pytest.mark.parametrize(("mean", "variance"), [(0.0, 0.0), (0.7, 0.01), (-3.0, 1.0), (5.0, 100.0), (-40.0, 2500.0)])
def test_gaussian_averages_match_adaptive_quadrature(mean, variance):
    def average(function):
        def integrand(z):
            return function(np.tanh(mean + math.sqrt(variance) * z)) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

        step = [(-mean + side) / math.sqrt(variance) for side in (-10, 0, 10)] if variance > 1 else None
        return integrate.quad(integrand, -10, 10, points=step, epsabs=1e-13, limit=200)[0]

    up, down, slope, curvature = average_spin(*torch.tensor([mean, variance], dtype=torch.float64))
    expected = [average(f) for f in (lambda y: y, lambda y: 1 - y * y, lambda y: -2 * y * (1 - y * y))]
    assert_allclose([up - down, slope, curvature], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("fraction", "k", "n_steps", "t"),
    [
        (0.8, 0.2, None, None),
        (0.8, 0.6, None, None),
        (0.3, 2.0, None, None),
        (0.4, 1, 6, 0),
        (0.4, 1, 6, 3),
        (0.4, 1, 6, 6),
    ],
)
def test_the_density_gives_back_the_overlap_and_the_error(fraction, k, n_steps, t):
    theory = kp.replica.solve(fraction, k, n_steps)
    x = np.linspace(0, 16, 4001)
    m = np.tanh(x)
    density = theory.density(m, t=t).numpy() / np.cosh(x) ** 2
    moments = [2 * integrate.simpson(density * f, x=x) for f in (1, m * m, (1 - m) / 2)]
    row = () if t is None else t
    assert_allclose(moments, [1, theory.overlap[row], theory.bayes_error[row]], rtol=0, atol=1e-6)
    assert_allclose(theory.cdf(m, t=t), 0.5 + integrate.cumulative_simpson(density, x=x, initial=0), atol=1e-6)
    assert theory.cdf([-2, -1, 1, 2], t=t).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("n_steps", [None, 0, 5])
@pytest.mark.parametrize(("fraction", "k"), [(0, 1), (0, 10), (0.5, 0), (0, 0), (1, 0)])
def test_nothing_seen_or_nothing_coupled(fraction, k, n_steps):
    theory = kp.replica.solve(fraction, k, n_steps)
    assert (theory.overlap == 0).all() and (theory.bayes_error == 0.5).all()
    energy = theory.free_energy_rate if n_steps is None else theory.free_energy / (n_steps + 1)
    assert energy.item() == pytest.approx(fraction * math.log(2), abs=1e-10)
    assert theory.cdf([-0.1, 0.1], t=None if n_steps is None else 0).tolist() == [0, 1]


def test_a_batch_equals_its_points():
    batch = kp.replica.solve([[0.1], [0.9]], [0.5, 2.0, 4.0], 4)
    single = kp.replica.solve(0.9, 2.0, 4)
    assert batch.overlap.shape == (2, 3, 5) and batch.density([0.1, 0.2], t=1).shape == (2, 3, 2)
    assert_allclose(batch.bayes_error[1, 1], single.bayes_error, rtol=0, atol=1e-9)
    assert_allclose(batch.cdf(0.3, t=2)[1, 1], single.cdf(0.3, t=2), rtol=0, atol=1e-9)


@pytest.mark.parametrize("n_steps", [None, 3])
def test_gradients_match_differences(n_steps):
    def outputs(fraction, k):
        theory = kp.replica.solve(fraction, k, n_steps, tolerance=1e-13)
        return theory.overlap, theory.bayes_error, theory.free_energy_rate

    point = [torch.tensor(values, dtype=torch.float64, requires_grad=True) for values in ([0.4, 0.8], [1.0, 3.0])]
    assert torch.autograd.gradcheck(outputs, point, atol=1e-6)


def test_gradients_are_finite_at_the_edges():
    point = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([0.0, 1.0, 0.5], [1.0, 1.0, 0.0])]
    theory = kp.replica.solve(*point)
    slopes = torch.autograd.grad(theory.overlap.sum(), point, retain_graph=True)[0]
    nearby = kp.replica.solve([1e-6, 1 - 1e-6], 1.0).overlap
    assert_allclose(slopes[:2], (nearby - theory.overlap[:2].detach()) / torch.tensor([1e-6, -1e-6]), rtol=1e-3)
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(theory.bayes_error.sum(), point))


@pytest.mark.parametrize("branch", ["uninformed", "informed"])
def test_newton_ends_where_plain_iteration_does(branch):
    axes = torch.linspace(0.01, 0.3, 9, dtype=torch.float64), torch.tensor([2, 4, 5, 6, 8, 15], dtype=torch.float64)
    fraction, k = torch.meshgrid(*axes, indexing="ij")
    state = (torch.ones_like(k), 0 * k) if branch == "uninformed" else (0 * k, k**2)
    for _ in range(600):
        state = advance(Step(fraction, k, *state)).unbind(-1)
    assert_allclose(kp.replica.solve(fraction, k, branch=branch).overlap, 1 - state[0], rtol=0, atol=1e-4)


def test_a_start_of_ones_own_and_stopping_early():
    assert kp.replica.solve(0.1, 10, initial=(0.999, 7.0)).overlap.item() == pytest.approx(0.9987710, abs=1e-6)
    with pytest.warns(kp.ConvergenceWarning):
        assert not kp.replica.solve(0.4, 1, 20, max_iterations=2).converged


def test_the_density_turns_bimodal_at_the_critical_strength():
    fractions, m = torch.tensor([0.3, 0.8, 1.0]), np.linspace(0, 0.9999, 2000)
    critical = kp.replica.critical_strength(fractions)
    below, above = (kp.replica.solve(fractions, factor * critical).density(m) for factor in (0.98, 1.02))
    assert (below.diff() <= 0).all()
    assert (above[:, 1] > above[:, 0]).all() and ((above.diff().sign().diff() < 0).sum(1) == 1).all()
    assert kp.replica.critical_strength(0.0).isinf()
