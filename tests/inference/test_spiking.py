"""Counts and hidden cells against a sum over all paths, Pyro's enumeration and `SpinChain`."""

import itertools

import numpy as np
import pyro
import pytest
import torch
from torch.nn.functional import logsigmoid

import kinising_ppl as kp
from kinising_ppl.core.data.any_family import as_data
from kinising_ppl.learning.likelihoods.families import likelihood_of
from kinising_ppl.learning.terms.history import lag_basis
from kinising_ppl.learning.terms.term import Specification

MODELS = [
    ("poisson", 2, 1),
    ("negative_binomial", 2, 1),
    ("poisson", 0, 1),
    ("spins", 1, 3),
    ("spins", 2, 2),
    ("negative_binomial", 1, 3),
]


def random_network(emission, n_hidden, hidden_lags, seed=0):
    generator = np.random.default_rng(seed)
    n = 2 + n_hidden
    filters = 0.4 * generator.standard_normal((n, n, 4))
    filters[:, :2] *= 0.3
    filters[:, 2:, hidden_lags:] = 0
    return kp.SpikingNetwork(
        filters[..., 0],
        0.3 * generator.standard_normal(n),
        generator.standard_normal((n, 1)) / 3,
        n_hidden=n_hidden,
        lagged_couplings=filters[..., 1:],
        emission=emission,
        hidden_lags=hidden_lags,
        dispersion=[0.3, 2.0] if emission == "negative_binomial" else None,
        means=[0.4, 0.7],
    )


def over_all_paths(network, data, inputs):
    """The paths `(path, row, hidden)` and their log joints, from the definition in the manual."""
    are_spins = network.emission == "spins"
    n_rows, n_hidden = len(data), network.n_hidden
    paths = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=n_rows * n_hidden))).double()
    paths = paths.reshape(len(paths), n_rows, n_hidden)
    acting = torch.where(data.isnan(), 2 * network.means - 1 if are_spins else network.means, data)
    logs = torch.full((len(paths),), -n_hidden * np.log(2), dtype=torch.float64)
    for t in range(1, n_rows):
        fields = network.biases + network.input_weights @ inputs[t]
        has_fired = torch.zeros(len(paths), n_hidden, dtype=torch.bool)
        for lag in range(4):
            is_inside = t - 1 - lag >= 0
            seen = acting[t - 1 - lag] if is_inside else torch.full((2,), -1.0 * are_spins).double()
            fires = (paths[:, t - 1 - lag] > 0) & ~has_fired if is_inside else has_fired & False
            has_fired = has_fired | fires
            fields = (
                fields + network.filters[:, :2, lag] @ seen + (2.0 * fires.double() - 1) @ network.filters[:, 2:, lag].T
            )
        value, of_seen = data[t].nan_to_num(1.0), fields[:, :2]
        if are_spins:
            each = logsigmoid(2 * value * of_seen)
        elif network.dispersion is None:
            each = torch.distributions.Poisson(of_seen.exp()).log_prob(value)
        else:
            each = torch.distributions.NegativeBinomial(
                1 / network.dispersion, logits=of_seen + network.dispersion.log()
            ).log_prob(value)
        logs = logs + (each * ~data[t].isnan()).sum(1) + logsigmoid(2 * paths[:, t] * fields[:, 2:]).sum(1)
    return paths, logs


def short_data(network, n_steps=5):
    inputs = torch.linspace(-1, 1, n_steps + 1).double()[:, None]
    data = network.simulate(inputs=inputs, seed=1)[:, :2].clone()
    data[2, 0] = np.nan
    return data, inputs


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_evidence_gradient_and_posterior_equal_a_sum_over_all_paths(model):
    network = random_network(*model)
    names = [
        name
        for name in ("couplings", "biases", "input_weights", "lagged_couplings", "dispersion")
        if getattr(network, name) is not None
    ]
    tensors = {name: getattr(network, name).clone().requires_grad_() for name in names}
    data, inputs = short_data(network)
    paths, logs = over_all_paths(network.replace(**tensors), data, inputs)
    ours = kp.log_evidence(network.replace(**tensors), data, inputs=inputs)
    assert ours.item() == pytest.approx(logs.logsumexp(0).item(), abs=1e-10)
    expected, found = (
        dict(zip(names, torch.autograd.grad(each, list(tensors.values())), strict=True))
        for each in (logs.logsumexp(0), ours)
    )
    for gradients in (expected, found):
        gradients["lagged_couplings"][:, 2:, network.hidden_lags - 1 :] = 0  # these are no parameters
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=0)
    means = torch.einsum("p,pth->th", logs.detach().softmax(0), paths)
    torch.testing.assert_close(kp.infer(network, data, inputs=inputs).magnetization[:, 2:], means, atol=1e-10, rtol=0)
    drawn = kp.sample_paths(network, data, inputs=inputs, n_samples=4000, seed=0).spins[..., 2:]
    assert ((drawn.mean(0) - means).abs() < 4.5 / np.sqrt(4000)).all()


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_pyro_program_has_the_same_evidence_over_several_trials(model):
    network = random_network(*model)
    data, inputs = short_data(network, 8)
    trials, of_each = [data[:4], data[4:]], [inputs[:4], inputs[4:]]
    loss = pyro.infer.TraceEnum_ELBO(max_plate_nesting=0).loss(
        kp.models.spiking_network, lambda *_: None, network, trials, of_each
    )
    assert -loss == pytest.approx(kp.log_evidence(network, trials, inputs=of_each).sum().item(), abs=1e-4)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_a_fit_climbs_that_evidence_along_its_true_gradient(model):
    emission, n_hidden, hidden_lags = model
    data, inputs = short_data(random_network(*model), 60)
    specification = Specification(lag_basis(4), emission=emission, hidden_lags=hidden_lags)
    likelihood = likelihood_of(as_data(data, inputs, emission=emission), n_hidden, specification)
    generator = np.random.default_rng(0)
    point, direction = 0.05 * generator.standard_normal((2, len(likelihood.guess())))
    value, gradient = likelihood.evaluate(point)
    network = likelihood.network(point).replace(ceilings=None)
    assert value == pytest.approx(kp.log_evidence(network, data, inputs=inputs).item(), abs=1e-9)
    above, below = (likelihood.evaluate(point + side * 1e-5 * direction)[0] for side in (1, -1))
    assert gradient @ direction == pytest.approx((above - below) / 2e-5, rel=1e-5)


def test_counts_are_a_spin_chain_with_a_poisson_emission():
    generator = np.random.default_rng(0)
    couplings = np.zeros((7, 7))
    couplings[:, 4:] = generator.standard_normal((7, 3)) / 2
    network = kp.SpikingNetwork(couplings, generator.standard_normal(7) / 2, n_hidden=3)
    counts = network.simulate(300, seed=0)[:, :4]
    rates = (network.biases[:4] + kp.spin_states(3).double() @ network.couplings[:4, 4:].T).exp()
    chain = kp.SpinChain(network.couplings[4:, 4:], network.biases[4:], pyro.distributions.Poisson(rates).to_event(1))
    assert kp.log_evidence(network, counts).item() == pytest.approx(chain.log_prob(counts[1:]).item(), abs=1e-8)


@pytest.mark.parametrize("model", MODELS[1::2], ids=str)
def test_simulations_have_the_law_that_the_evidence_gives(model):
    network = random_network(*model)
    inputs = torch.zeros(4, 1).double()
    first = [1, 1] + [np.nan] * network.n_hidden
    drawn = network.simulate(n_trials=20_000, first_row=first, inputs=inputs, seed=0)[..., :2]
    patterns, counts = drawn.unique(dim=0, return_counts=True)
    commonest = counts.argsort(descending=True)[:8]
    expected = 20_000 * kp.log_evidence(network, patterns[commonest], inputs=inputs).exp()
    assert ((counts[commonest] - expected).abs() < 4.5 * expected.sqrt()).all()


def test_a_network_that_excites_itself_stays_at_its_ceiling():
    counts = kp.SpikingNetwork([[1.0]], biases=[1.0], ceilings=20).simulate(2000, seed=0)
    assert abs(counts[100:].mean() - 20) < 4 * np.sqrt(20 / 1900)


def test_what_is_out_of_reach_or_for_spins_alone_is_refused():
    spins = kp.KineticIsing.random(3, seed=0).simulate(50, seed=0)
    with pytest.raises(kp.InputError, match="allows 3 hidden spins, but got 4"):
        kp.fit(spins, 4, hidden_lags=8)
    with pytest.raises(kp.InputError, match="n_hidden=1"):
        kp.fit(spins, hidden_lags=8)
    network = kp.SpikingNetwork(np.zeros((3, 3)))
    for verb in (kp.most_likely_path, kp.estimate_log_evidence, kp.models.kinetic_ising, kp.irreversibility):
        with pytest.raises(kp.InputError, match="counts or hidden cells"):
            verb(network, spins > 0)
    with pytest.raises(kp.InputError, match="counts or hidden cells"):
        kp.entropy_production(network)
