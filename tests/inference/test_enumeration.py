import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from numpy.testing import assert_allclose
from pyro.infer import Predictive, TraceEnum_ELBO, infer_discrete
from references import log_joint, small_problems, sum_over_paths, with_gaps

import kinising_ppl as kp
from kinising_ppl.models.parallel.program import kinetic_ising


@given(small_problems())
def test_the_plate_of_trials_gives_each_trials_marginals(problem):
    network, trials, inputs = problem
    marginals, total = kp.enumerate_marginals(kinetic_ising, network, trials, inputs=inputs), 0.0
    for index, trial in enumerate(trials):
        magnetization, evidence = sum_over_paths(network, trial, inputs and inputs[index])
        total += evidence
        for t, i in np.argwhere(np.isnan(trial)):
            assert marginals.mean[f"hidden_{t}_{i}"][index].item() == pytest.approx(magnetization[t, i], abs=1e-10)
    assert marginals.log_evidence.item() == pytest.approx(total, abs=1e-10)


@settings(max_examples=15)
@given(small_problems())
def test_agrees_with_compute_marginals(problem):
    network, trials, inputs = problem
    data, own, nesting = (trials[0], inputs and inputs[0], 0) if len(trials) == 1 else (trials, inputs, 1)
    ours = kp.enumerate_marginals(kinetic_ising, network, data, inputs=own)
    elbo = TraceEnum_ELBO(max_plate_nesting=nesting, strict_enumeration_warning=False)
    theirs = elbo.compute_marginals(lambda: kinetic_ising(network, data, inputs=own), lambda: None)
    assert set(theirs) == set(ours.mean)
    for name, marginal in theirs.items():
        assert_allclose(ours.mean[name], marginal.mean, rtol=0, atol=1e-10)


@pytest.mark.parametrize("strength", [4, 10, 20, 50, 200])
def test_strong_couplings_match_the_exact_engine(strength):
    for seed in range(4):
        network = kp.KineticIsing.random(6, strength, n_hidden=3, seed=seed)
        spins = (network if seed % 2 else kp.KineticIsing.random(6, seed=9)).simulate(6, seed=seed)
        enum, exact = (kp.infer(network, spins, method=method) for method in ("enum", "exact"))
        assert_allclose(enum.magnetization, exact.magnetization, rtol=0, atol=1e-9)
        assert_allclose(enum.log_evidence, exact.log_evidence, rtol=0, atol=1e-9)


def test_a_float32_program_with_general_sites():
    prior, centres, data = torch.tensor([0.2, 0.3, 0.5]), torch.tensor([-1.0, 0.0, 2.0]), torch.tensor([0.1, 1.5])

    def mixture():
        with pyro.plate("points", 2):
            label = pyro.sample("label", dist.Categorical(prior))
            pyro.sample("point", dist.Normal(centres[label], 1.0), obs=data)
        pyro.sample("spare", dist.OneHotCategorical(prior))

    joint = prior * dist.Normal(centres, 1.0).log_prob(data[:, None]).exp()
    marginals = kp.enumerate_marginals(mixture)
    assert_allclose(marginals.probabilities["label"], joint / joint.sum(1, keepdim=True), atol=1e-6)
    assert_allclose(marginals.mean["spare"], prior, atol=1e-6)
    assert_allclose(marginals.log_evidence, joint.sum(1).log().sum(), atol=1e-6)


def test_a_shared_cause_outside_a_plate_and_an_impossible_state():
    data = torch.tensor([1.0, 1.0, 0.0])

    def program():
        cause = pyro.sample("cause", dist.Bernoulli(0.3))
        with pyro.plate("copies", 3):
            copy = pyro.sample("copy", dist.Bernoulli(0.2 + 0.7 * cause))
            pyro.factor("seen", torch.where(copy == data, 0.0, -torch.inf))

    joint = torch.tensor([0.7 * 0.2 * 0.2 * 0.8, 0.3 * 0.9 * 0.9 * 0.1])
    marginals = kp.enumerate_marginals(program)
    assert_allclose(marginals.probabilities["cause"], joint / joint.sum(), atol=1e-6)
    assert_allclose(marginals.mean["copy"], data, atol=1e-12)
    with pytest.raises(ValueError, match="impossible"):
        kp.enumerate_marginals(lambda: pyro.factor("never", coin() - torch.inf))


def coin():
    return pyro.sample("coin", dist.Bernoulli(0.5))


def subsampled():
    with pyro.plate("data", 10, subsample_size=3):
        coin()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: pyro.sample("level", dist.Normal(0.0, 1.0)), "'level'.*cannot be enumerated"),
        (lambda: pyro.sample("pair", dist.Bernoulli(torch.ones(2) / 2).to_event(1)), "'pair'.*cannot be enumerated"),
        (pyro.poutine.scale(coin, 2.0), "'coin' is scaled"),
        (pyro.poutine.mask(coin, mask=False), "'coin' is masked"),
        (subsampled, "'coin'.*subsampled"),
    ],
)
def test_what_would_be_silently_wrong_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        kp.enumerate_marginals(model)


def test_the_program_simulates_and_scores_its_own_draws():
    network = kp.KineticIsing.random(4, 2.0, n_hidden=2, seed=0)
    pyro.set_rng_seed(0)
    trace = pyro.poutine.trace(kinetic_ising).get_trace(network, n_steps=5)
    spins = torch.stack(trace.nodes["_RETURN"]["value"])
    assert spins.shape == (6, 4) and (spins.abs() == 1).all()
    assert trace.log_prob_sum().item() == pytest.approx(log_joint(network, spins.numpy()))


def test_pyros_own_tools_take_the_program():
    network = kp.KineticIsing.random(4, 2.0, n_hidden=2, seed=0)
    spins = network.simulate(3, seed=0)
    pyro.set_rng_seed(0)
    assert Predictive(kinetic_ising, num_samples=5)(network, n_steps=3)["seen_3"].shape == (5, 2)
    conditioned = pyro.condition(kinetic_ising, {f"seen_{t}": spins[t, :2] for t in range(4)})
    evidence = kp.enumerate_marginals(conditioned, network, n_steps=3).log_evidence
    assert evidence.item() == pytest.approx(kp.log_evidence(network, spins).item(), abs=1e-10)
    gappy = with_gaps(spins, 0.2, 0)
    best = torch.stack(infer_discrete(kinetic_ising, first_available_dim=-1, temperature=0)(network, gappy))
    assert (best == kp.most_likely_path(network, gappy)).all()


@given(small_problems())
def test_joint_sites_give_the_same_marginals(problem):
    network, trials, inputs = problem
    single, joint = (
        kp.enumerate_marginals(kinetic_ising, network, trials, inputs=inputs, joint=j) for j in (False, True)
    )
    assert joint.log_evidence.item() == pytest.approx(single.log_evidence.item(), abs=1e-10)
    for name, mean in joint.mean.items():
        columns = [value for key, value in single.mean.items() if key.startswith(f"{name}_")]
        assert_allclose(mean, torch.stack(columns, -1), atol=1e-10)


def chain(n_states, n_steps, loop=pyro.markov):
    """A hidden Markov model with random tables, and its evidence by the forward recursion."""
    generator = torch.Generator().manual_seed(0)
    transition = torch.rand(n_states, n_states, dtype=torch.float64, generator=generator).mul(5).softmax(1)
    emission = torch.rand(n_steps, n_states, dtype=torch.float64, generator=generator)

    def program():
        state = 0
        for t in loop(range(n_steps)):
            state = pyro.sample(f"state_{t}", dist.Categorical(transition[state]))
            pyro.factor(f"seen_{t}", emission[t, state].log())

    message = torch.eye(n_states, dtype=torch.float64)[0]
    for likelihood in emission:
        message = message @ transition * likelihood
    return program, message.sum().log().item()


def test_no_table_is_larger_than_two_rows_however_many_sites(monkeypatch):
    monkeypatch.setenv("KINISING_MEMORY_GB", "0.01")  # room for 600^2 entries, and for 2^18
    program, evidence = chain(600, 30)
    assert kp.enumerate_marginals(program).log_evidence.item() == pytest.approx(evidence, abs=1e-9)
    network = kp.KineticIsing.random(10, n_hidden=8, seed=0)
    spins = network.simulate(8, seed=0)
    assert_allclose(kp.enumerate_marginals(kinetic_ising, network, spins).log_evidence, kp.log_evidence(network, spins))


def test_a_long_chain_without_markov_is_told_to_use_it():
    with pytest.raises(kp.InputError, match="pyro.markov"):
        kp.enumerate_marginals(chain(2, 80, loop=iter)[0])
    program, evidence = chain(2, 80)
    assert kp.enumerate_marginals(program).log_evidence.item() == pytest.approx(evidence, abs=1e-9)
