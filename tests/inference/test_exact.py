import os

import numpy as np
import pytest
import torch
from hypothesis import given
from numpy.testing import assert_allclose
from references import completions, log_joint, small_problems, sum_over_paths, with_gaps
from scipy import stats
from scipy.special import softmax

import kinising_ppl as kp
from kinising_ppl.inference.parallel.exact.kernels import linear


@pytest.mark.parametrize("method", ["exact", "reference", "enum"])
@given(problem=small_problems())
def test_agrees_with_the_sum_over_paths(method, problem):
    network, trials, inputs = problem
    posterior = kp.infer(network, trials, method=method, inputs=inputs)
    for index, trial in enumerate(trials):
        magnetization, evidence = sum_over_paths(network, trial, inputs and inputs[index])
        assert_allclose(posterior.magnetization[index], magnetization, rtol=0, atol=1e-10)
        assert_allclose(posterior.log_evidence[index], evidence, rtol=0, atol=1e-10)
        assert (posterior.unseen[index].numpy() == np.isnan(trial)).all()


@given(small_problems())
def test_filter_is_the_smoother_of_the_rows_so_far(problem):
    network, trials, inputs = problem
    filtered = kp.filter_spins(network, trials, inputs=inputs)[-1]
    for t in range(len(trials[-1])):
        expected, _ = sum_over_paths(network, trials[-1][: t + 1], inputs and inputs[-1][: t + 1])
        assert_allclose(filtered[t], expected[t], rtol=0, atol=1e-10)


@given(small_problems())
def test_most_likely_path_is_the_best_of_all(problem):
    network, trials, inputs = problem
    for index, path in enumerate(kp.most_likely_path(network, trials, inputs=inputs)):
        own, seen = inputs and inputs[index], ~np.isnan(trials[index])
        best = log_joint(network, completions(trials[index]), own).max()
        assert log_joint(network, path.numpy(), own) == pytest.approx(best, abs=1e-10)
        assert (path.numpy()[seen] == trials[index][seen]).all()


def check_against_the_reference(network, observed):
    couplings, biases = network.couplings.clone().requires_grad_(), network.biases.clone().requires_grad_()
    reference = kp.infer(kp.KineticIsing(couplings, biases), observed, method="reference")
    magnetization, evidence = reference.magnetization, reference.log_evidence
    posterior = kp.infer(network, observed, method="exact")
    assert_allclose(posterior.magnetization, magnetization.detach(), rtol=0, atol=1e-9)
    assert_allclose(posterior.log_evidence, evidence.detach(), rtol=0, atol=1e-9)
    ours = torch.autograd.grad(kp.log_evidence(kp.KineticIsing(couplings, biases), observed), (couplings, biases))
    for mine, theirs in zip(ours, torch.autograd.grad(evidence, (couplings, biases)), strict=True):
        assert_allclose(mine, theirs, rtol=0, atol=1e-8)


@pytest.mark.parametrize("strength", [1, 5, 20, 50, 200])
@pytest.mark.parametrize("n_hidden", [1, 4, 7])
@pytest.mark.parametrize("own_data", [True, False])
def test_strong_couplings_match_the_reference(strength, n_hidden, own_data):
    for seed in range(3):
        network = kp.KineticIsing.random(12, strength, seed=seed)
        spins = (network if own_data else kp.KineticIsing.random(12, seed=99)).simulate(12, seed=seed)
        check_against_the_reference(network, with_gaps(kp.hide(spins, range(n_hidden)), 0.05 * (seed == 2), seed))


@pytest.mark.parametrize("counts", [(9, 9, 9), (10, 1, 11, 0, 9), (0, 12, 2, 10, 3), (6, 6, 5, 7)])
def test_every_shape_of_the_factored_product(counts):
    network = kp.KineticIsing.random(13, 1.5, seed=1).replace(biases=np.linspace(-1, 1, 13))
    observed = network.simulate(len(counts) - 1, seed=1).numpy()
    for row, count in zip(observed, counts, strict=True):
        row[np.random.default_rng(count).permutation(13)[:count]] = np.nan
    check_against_the_reference(network, observed)


def test_a_wide_network_does_not_overflow():
    network = kp.KineticIsing.random(1500, 1.0, seed=0)
    check_against_the_reference(network, kp.hide(network.simulate(3, seed=0), range(3)))


@pytest.mark.parametrize("strength", [1, 60])
def test_checkpoints_change_nothing(monkeypatch, strength):
    couplings = kp.KineticIsing.random(8, strength, seed=0).couplings.requires_grad_()
    network = kp.KineticIsing(couplings, n_hidden=5)
    observed = with_gaps(network.simulate(400, seed=0), 0.05, 0)

    def answers():
        return (
            kp.infer(network, observed, method="exact").magnetization,
            kp.filter_spins(network, observed),
            kp.most_likely_path(network, observed),
            kp.sample_paths(network, observed, n_samples=2, seed=0).spins,
            torch.autograd.grad(kp.log_evidence(network, observed), couplings)[0],
        )

    whole = answers()
    monkeypatch.setenv("KINISING_MEMORY_GB", "0.0002")
    for expected, actual in zip(whole, answers(), strict=True):
        assert_allclose(actual, expected, rtol=0, atol=1e-9)


def test_batches_broadcast_like_a_loop():
    generator = np.random.default_rng(0)
    couplings, weights = generator.normal(size=(2, 1, 4, 4)), generator.normal(size=(3, 4, 1))
    batch, inputs = kp.KineticIsing(couplings, None, weights, n_hidden=2), generator.normal(size=(2, 4, 1))
    spins = kp.hide(generator.choice([-1, 1], (3, 2, 4, 4)), [2, 3])
    posterior = kp.infer(batch, spins, inputs=inputs)
    assert posterior.log_evidence.shape == (2, 3, 2)
    for a, b, trial in np.ndindex(2, 3, 2):
        single = kp.KineticIsing(couplings[a, 0], None, weights[b])
        magnetization, evidence = sum_over_paths(single, spins[b, trial], inputs[trial])
        assert_allclose(posterior.magnetization[a, b, trial], magnetization, rtol=0, atol=1e-10)
        assert_allclose(posterior.log_evidence[a, b, trial], evidence, rtol=0, atol=1e-10)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_gradient_passes_gradcheck(batch):
    generator = np.random.default_rng(1)
    shapes = [(*batch, 4, 4), (4,), (4, 2), (3, 6, 2)]
    tensors = [torch.tensor(generator.normal(size=shape), requires_grad=True) for shape in shapes]
    observed = with_gaps(generator.choice([-1.0, 1.0], (3, 6, 4)), 0.2, 0)

    def evidence(couplings, biases, weights, inputs):
        return kp.log_evidence(kp.KineticIsing(couplings, biases, weights, n_hidden=2), observed, inputs=inputs)

    assert torch.autograd.gradcheck(evidence, tensors)


def test_second_derivatives_are_refused():
    couplings = torch.eye(2, dtype=torch.float64, requires_grad=True)
    with pytest.raises(ValueError, match="first derivatives only"):
        torch.autograd.grad(
            kp.log_evidence(kp.KineticIsing(couplings), [[1, 1], [1, -1]]), couplings, create_graph=True
        )


def test_given_first_row_drops_its_coins():
    network, observed = kp.KineticIsing.random(3, seed=0), [[1, np.nan, -1], [1, 1, np.nan]]
    difference = kp.log_evidence(network, observed, given_first_row=True) - kp.log_evidence(network, observed)
    assert difference.item() == pytest.approx(2 * np.log(2))


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_sampled_paths_have_the_exact_probabilities(method):
    network = kp.KineticIsing.random(3, 1.0, seed=2).replace(biases=[0.3, 0.0, -0.2])
    observed = np.array([[1, np.nan, np.nan], [np.nan, -1, np.nan], [1, 1, np.nan]])
    drawn = kp.sample_paths(network, observed, n_samples=8000, method=method, seed=0)
    paths = completions(observed)
    counts = (drawn.spins.numpy()[:, None] == paths).all((-2, -1)).sum(0)
    assert drawn.method == method and drawn.converged and counts.sum() == 8000
    assert stats.chisquare(counts, 8000 * softmax(log_joint(network, paths))).pvalue > 1e-3


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="It needs the checks of `make test-bounds`.")
def test_the_bounds_checks_see_lanes_that_overrun():
    with pytest.raises(IndexError):
        linear._divide_by_odds(np.ones((1, 1)), np.ones((2, 1), np.int8), 0, 0, 1, np.ones((16, 2)), np.ones(2))
