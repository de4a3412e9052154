import numpy as np
import pytest
import torch
from references import command
from scipy import integrate, stats

import kinising_ppl as kp
from kinising_ppl.replica.implicit import step_jacobian
from kinising_ppl.replica.mismatched.theory import STRONGEST
from kinising_ppl.replica.step import Step

solve = kp.replica.solve_mismatched


@pytest.mark.parametrize("n_steps", [None, 0, 5])
def test_the_true_couplings_give_the_papers_theory(n_steps):
    point = [0.0, 0.2, 0.8, 1.0, 0.5, 0.15], [1.0, 0.5, 2.0, 1.0, 0.0, 10.0]
    found, paper = solve(*point, n_steps), kp.replica.solve(*point, n_steps)
    pairs = [(found.overlap, paper.overlap), (found.agreement, paper.overlap), (found.error, paper.bayes_error)]
    pairs.append(
        (found.log_loss, paper.free_energy_rate) if n_steps is None else (found.free_energy, paper.free_energy)
    )
    row = None if n_steps is None else n_steps // 2
    pairs.append((found.cdf([-0.5, 0.9], t=row), paper.cdf([-0.5, 0.9], t=row)))
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)


def test_values_from_an_independent_quadrature():
    found = solve(
        [0.8] * 4 + [0.5], [1, 1, 2, 2, 1], assumed_strength=[1, 2, 1, 2, 1], correlation=[0.7, 1, 1, 0.8, 0.7]
    )
    expected = [
        [0.5061, 0.3608, 0.2790, 0.5238],
        [0.7555, 0.6257, 0.1656, 0.4529],
        [0.6143, 0.6947, 0.0685, 0.3017],
        [0.7491, 0.5940, 0.1830, 0.4850],
        [0.3940, 0.2648, 0.3207, 0.3352],
    ]
    table = torch.stack([found.overlap, found.agreement, found.error, found.log_loss], 1)
    np.testing.assert_allclose(table, expected, rtol=0, atol=3e-4)


@pytest.mark.parametrize("k", [1.0, STRONGEST])
def test_with_all_spins_seen_the_irreversibility_is_the_entropy_production(k):
    expected = k**2 * integrate.quad(lambda z: stats.norm.pdf(z) / np.cosh(k * z) ** 2, -9, 9, points=[0])[0]
    assert kp.replica.irreversibility(1.0, k).item() == pytest.approx(expected, rel=1e-4)


def test_with_the_true_couplings_a_difference_grows_as_a_change_of_the_overlap_does():
    paper = kp.replica.solve(0.3, 2.0)
    step = Step(paper.observed_fraction, paper.coupling_strength, 1 - paper.overlap, paper.conjugate_overlap)
    expected = torch.linalg.eigvals(step_jacobian(step)).abs().max().item()
    assert solve(0.3, 2.0).growth.item() == pytest.approx(expected, rel=1e-6)
    assert solve(0.3, 2.0, 60).growth.item() == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
@pytest.mark.parametrize("assumed", [1.5, 8.0])
def test_the_cavity_equations_settle_only_where_the_theory_is_stable(assumed):
    options = {"assumed_strength": assumed, "correlation": 0.3}
    study = kp.simulate_ensemble(200, 300, 1.0, 10, 2, method="cavity", max_iterations=300, seed=0, **options)
    assert study.converged == solve(0.4, 1.0, 10, **options).stable.item() == (assumed < 2)


@pytest.mark.parametrize("n_steps", [None, 3])
def test_gradients_are_those_of_finite_differences(n_steps):
    def values(settings):
        found = solve(*settings[:2], n_steps, assumed_strength=settings[2], correlation=settings[3], tolerance=1e-13)
        return torch.stack([found.overlap.sum(), found.agreement.sum(), found.error.sum(), found.log_loss])

    settings = torch.tensor([0.6, 1.2, 0.9, 0.7], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(values, settings, eps=1e-5, atol=1e-6)


def test_exact_inference_with_wrong_couplings_follows_the_theory_and_not_the_papers():
    study = kp.simulate_ensemble(24, 6, 1.0, 8, 300, assumed_strength=1.5, correlation=0.7, seed=0)
    comparison = kp.compare(study)
    assert comparison.verdict in ("agrees", "finite size")
    assert list(comparison.findings) == ["overlap", "agreement", "error_counted", "free_energy", "distance"]
    assert comparison.summary().theory["error_counted"] > kp.replica.solve(0.8, 1.0).bayes_error + 0.1
    assert len(kp.plot.comparison(comparison)) == 3


def test_a_gap_from_an_unstable_theory_decides_nothing():
    study = kp.simulate_ensemble(4, 6, 1.0, 6, 400, assumed_strength=8.0, correlation=0.3, seed=0)
    assert kp.compare(study).verdict == "undecided"


def test_the_commands_take_wrong_couplings(tmp_path):
    command(["theory", "--observed-fraction", "0.8", "--correlation", "0.7", "--out", str(tmp_path / "theory.nc")])
    assert kp.load(tmp_path / "theory.nc").error.item() == pytest.approx(0.279, abs=1e-3)
    sizes = ["--n-observed", "4", "--n-hidden", "1", "--n-samples", "5", "--n-steps", "4"]
    command(["sweep", *sizes, "--assumed-strength", "0.5,2", "--out", str(tmp_path / "sweep.nc")])
    assert kp.load(tmp_path / "sweep.nc").overlap.diff("assumed_strength") > 0.1
