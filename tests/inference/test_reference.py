"""The plain forward-backward algorithm, against the sum over all paths."""

import numpy as np
import pytest
import torch
from hypothesis import given
from numpy.testing import assert_allclose
from references import completions, log_joint, small_problems, with_gaps
from scipy.special import softmax

import kinising_ppl as kp


@given(small_problems())
def test_pairwise_marginals(problem):
    network, trials, inputs = problem
    own = inputs and inputs[0]
    drive = network.biases if own is None else network.biases + torch.from_numpy(own) @ network.input_weights.T
    found = kp.forward_backward(network.couplings, drive, torch.from_numpy(trials[0]))
    paths = completions(trials[0])
    weights = softmax(log_joint(network, paths, own))
    assert_allclose(found.equal_time, np.einsum("p,pti,ptj->tij", weights, paths, paths), atol=1e-10)
    assert_allclose(found.delayed, np.einsum("p,pti,ptj->tij", weights, paths[:, 1:], paths[:, :-1]), atol=1e-10)


def test_second_derivatives_equal_differences_of_the_exact_gradient():
    network = kp.KineticIsing.random(4, 1.5, n_hidden=2, seed=0)
    spins = with_gaps(network.simulate(6, n_trials=2, seed=0), 0.1, 0)

    def evidence(couplings):
        return kp.infer(network.replace(couplings=couplings), spins, method="reference").log_evidence.sum()

    def gradient(couplings):
        couplings = couplings.requires_grad_()
        return torch.autograd.grad(kp.log_evidence(network.replace(couplings=couplings), spins).sum(), couplings)[0]

    direction = 1e-5 * kp.KineticIsing.random(4, seed=1).couplings
    expected = (gradient(network.couplings + direction) - gradient(network.couplings - direction)) / 2
    found = torch.tensordot(torch.autograd.functional.hessian(evidence, network.couplings), direction)
    assert_allclose(found, expected, atol=1e-12)


def test_it_keeps_to_the_device_and_the_precision_of_its_tensors():
    network = kp.KineticIsing.random(4, seed=0)
    spins = kp.hide(network.simulate(5, seed=0), [1, 3])
    tensors = network.couplings.float(), network.biases.float(), spins.float()
    with torch.device("meta"):  # any tensor that it made on the default device would now fail
        found = kp.forward_backward(*tensors)
    assert all(part.dtype == torch.float32 and part.device.type == "cpu" for part in found)
    assert_allclose(found.magnetization, kp.infer(network, spins).magnetization, atol=1e-5)


@pytest.mark.parametrize("spins", [torch.zeros(3, 2), torch.ones(3, 3), [[1.0, 1.0]]])
def test_bad_tensors_are_refused(spins):
    with pytest.raises(kp.InputError):
        kp.forward_backward(torch.zeros(2, 2), torch.zeros(2), spins)
