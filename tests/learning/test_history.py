"""Filters over many lags, held against a plain loop, a sum over all paths, and scikit-learn."""

import itertools

import numpy as np
import pyro
import pytest
import torch
from references import with_gaps
from scipy.special import log_expit, logsumexp
from sklearn.linear_model import LogisticRegression

import kinising_ppl as kp


def random_network(n, n_hidden, n_lags, seed, n_inputs=0):
    generator = np.random.default_rng(seed)
    filters = generator.normal(0, 0.5, (n, n, n_lags))
    filters[:, n - n_hidden :, 1:] = 0
    weights = generator.normal(size=(n, n_inputs)) if n_inputs else None
    return kp.KineticIsing.from_filters(filters, generator.normal(0, 0.3, n), n_hidden, input_weights=weights)


def fields_of(network, path, observed, inputs=None):
    """`(step, N)`. The first lag acts from the path; later ones from what was seen, and from -1 elsewhere."""
    filters = network.filters.detach().numpy()
    past = np.nan_to_num(observed, nan=-1.0)
    fields = path[:-1] @ filters[..., 0].T + network.biases.numpy()
    for t, lag in itertools.product(range(len(path) - 1), range(1, filters.shape[-1])):
        fields[t] += filters[..., lag] @ (past[t - lag] if t >= lag else -np.ones(len(filters)))
    return fields if inputs is None else fields + inputs[1:] @ network.input_weights.numpy().T


def sum_over_paths(network, observed, inputs=None):
    unseen = np.isnan(observed)
    paths = np.repeat(observed[None], 2 ** unseen.sum(), axis=0)
    paths[:, unseen] = list(itertools.product([-1, 1], repeat=unseen.sum()))
    logs = np.array([log_expit(2 * path[1:] * fields_of(network, path, observed, inputs)).sum() for path in paths])
    logs -= observed.shape[1] * np.log(2)
    return logsumexp(logs), np.tensordot(np.exp(logs - logsumexp(logs)), paths, 1)


NETWORK = random_network(3, 1, 4, seed=0, n_inputs=1)
INPUTS = np.random.default_rng(1).normal(size=(7, 1))
OBSERVED = NETWORK.simulate(inputs=INPUTS, seed=0).numpy()
OBSERVED[:, 2] = OBSERVED[2, 0] = np.nan


@pytest.mark.parametrize("method", ["exact", "enum", "reference"])
def test_inference_with_history_equals_the_sum_over_paths(method):
    evidence, magnetization = sum_over_paths(NETWORK, OBSERVED, INPUTS)
    posterior = kp.infer(NETWORK, [OBSERVED, OBSERVED], inputs=INPUTS, method=method)
    for trial in range(2):  # the first trial's spikes must not reach into the second
        np.testing.assert_allclose(posterior.magnetization[trial], magnetization, atol=1e-10)
        assert posterior.log_evidence[trial].item() == pytest.approx(evidence, abs=1e-10)


def test_samplers_know_of_history():
    evidence, magnetization = sum_over_paths(NETWORK, OBSERVED, INPUTS)
    gibbs = kp.infer(NETWORK, OBSERVED, inputs=INPUTS, method="gibbs", seed=0)
    assert ((gibbs.magnetization - torch.from_numpy(magnetization)).abs() <= 5 * gibbs.monte_carlo_error + 1e-9).all()
    particles = kp.estimate_log_evidence(NETWORK, OBSERVED, inputs=INPUTS, seed=0)
    assert abs(particles.log_evidence - evidence) < 5 * particles.standard_error


def test_the_gradient_in_the_filters_equals_finite_differences():
    def evidence(lagged):
        full = torch.cat([lagged, torch.zeros(3, 1, 3, dtype=torch.float64)], 1)
        return kp.log_evidence(NETWORK.replace(lagged_couplings=full), OBSERVED, inputs=INPUTS)

    assert torch.autograd.gradcheck(evidence, NETWORK.lagged_couplings[:, :2].clone().requires_grad_())


@pytest.mark.parametrize("route", ["simulate", "distribution", "program"])
def test_every_simulation_draws_from_the_likelihood(route):
    network = random_network(2, 1, 3, seed=2)
    pyro.set_rng_seed(0)
    n = 20_000
    draws = {
        "simulate": lambda: network.simulate(3, n_trials=n, seed=0),
        "distribution": lambda: kp.HiddenKineticIsing(network, 3).sample((n,)),
        "program": lambda: torch.stack(kp.models.kinetic_ising(network, n_steps=3, n_trials=n), 1),
    }[route]()[..., 0].numpy()
    for seen in itertools.product([-1.0, 1.0], repeat=4):
        chance = np.exp(sum_over_paths(network, np.column_stack([seen, [np.nan] * 4]))[0])
        assert abs((draws == seen).all(1).mean() - chance) < 4.5 * np.sqrt(chance * (1 - chance) / n)


def test_a_fit_with_a_basis_is_logistic_regression():
    spins = random_network(3, 0, 4, seed=3).simulate(150, n_trials=20, seed=0).numpy()
    basis = np.random.default_rng(0).random((4, 2))
    found = kp.fit(spins, lags=basis, penalty=8.0)
    padded = np.pad(spins, ((0, 0), (3, 0), (0, 0)), constant_values=-1)
    lagged = np.stack([padded[:, 3 - lag : -1 - lag] for lag in range(4)], -1)
    for target in range(3):
        peer = LogisticRegression(C=4 / 8.0, solver="newton-cholesky", tol=1e-10)
        peer.fit((lagged @ basis).reshape(-1, 6), spins[:, 1:, target].ravel())
        np.testing.assert_allclose(found.network.filters[target], peer.coef_.reshape(3, 2) @ basis.T / 2, atol=1e-4)
        assert found.network.biases[target].item() == pytest.approx(peer.intercept_[0] / 2, abs=1e-4)
    assert torch.allclose(found.posterior.log_evidence, kp.log_evidence(found.network, spins))
    assert len(kp.fit(spins, lags=basis, penalty=8.0, initial=found).history) <= 2


def planted(n_hidden):
    """Sparse units that are refractory, of which the first drives the second over some ten bins."""
    n = 6 + n_hidden
    filters = np.zeros((n, n, 16))
    filters[range(6), range(6)] = -0.5 * np.exp(-np.arange(16) / 3)
    filters[1, 0] = 0.4 * np.exp(-np.arange(16) / 8)
    filters[:, 6:, 0] = 0.5
    filters[6:, 6:, 0] = 1.0
    biases = filters[:, :6].sum((1, 2)) - np.append(np.ones(6), np.zeros(n_hidden))
    return kp.KineticIsing.from_filters(filters, biases, n_hidden)


@pytest.mark.slow
@pytest.mark.parametrize("n_hidden, e_step", [(0, "auto"), (1, "exact"), (1, "gibbs")])
def test_planted_filters_are_recovered(n_hidden, e_step, tmp_path):
    truth = planted(n_hidden)
    spins = truth.simulate(500, n_trials=40, seed=0)[..., :6]
    found = kp.fit(spins[:30], n_hidden, lags=16, e_step=e_step, seed=0)
    aligned = kp.align(found, truth).network
    assert (aligned.filters - truth.filters).square().sum() < 0.1 * truth.filters.square().sum()
    torch.testing.assert_close(kp.log_evidence(aligned, spins), kp.log_evidence(found.network, spins))
    gain, error = found.score(spins[30:]).gain_over(kp.fit(spins[:30], n_hidden, seed=0).score(spins[30:]))
    assert gain > 5 * error
    kp.save(found, tmp_path / "fit.nc")
    assert torch.equal(kp.load(tmp_path / "fit.nc").network.filters, found.network.filters)


def test_the_objective_with_history_gaps_and_inputs_is_the_penalised_evidence():
    inputs = np.random.default_rng(0).normal(size=(61, 1))
    trials = [with_gaps(each[:, :2], 0.05, 0) for each in NETWORK.simulate(n_trials=9, inputs=inputs, seed=0)]
    found = kp.fit(trials, 1, inputs=inputs, lags=4, penalty=kp.Penalty(2.0, None, 0, 0, history=0.0), seed=0)
    network = found.network
    bias_at_rest = network.biases[2] - network.lagged_couplings[2].sum()
    evidence = kp.log_evidence(network, trials, inputs=inputs, given_first_row=True).sum()
    expected = evidence - network.couplings.square().sum() - 0.05 * bias_at_rest**2
    assert found.history[-1].item() == pytest.approx(expected.item(), abs=1e-8)


@pytest.mark.slow
def test_auto_finds_history_and_hidden_spins_only_where_there_are_some():
    plain = kp.fit(kp.KineticIsing.random(5, seed=0).simulate(3000, seed=0), "auto", lags="auto", seed=0)
    assert plain.lag_basis is None and plain.hidden == ()
    rich = kp.fit(planted(1).simulate(8000, seed=0)[:, :6], "auto", lags="auto", seed=0)
    assert len(rich.lag_basis) >= 16 and rich.hidden == (6,)


def test_a_runaway_warns_and_history_from_hidden_spins_is_refused():
    filters = np.full((1, 1, 10), 1.0)
    with pytest.warns(kp.ConvergenceWarning, match="ran away"):
        kp.KineticIsing.from_filters(filters, [10 - 2.0]).simulate(2000, seed=0)
    with pytest.raises(kp.InputError, match="only from seen spins"):
        kp.KineticIsing.from_filters(filters, n_hidden=1)


def test_each_spins_score_is_the_ratio_of_two_sums_over_paths():
    found = kp.fit(NETWORK.simulate(inputs=INPUTS, n_trials=30, seed=0)[..., :2], 1, inputs=INPUTS, lags=3, seed=0)
    expected = np.zeros(3)
    for t, i in np.argwhere(~np.isnan(OBSERVED[1:])) + [1, 0]:
        shown = OBSERVED[: t + 1].copy()
        shown[t, np.arange(3) != i] = np.nan
        expected[i] += sum_over_paths(found.network, shown, INPUTS[: t + 1])[0]
        expected[i] -= sum_over_paths(found.network, OBSERVED[:t], INPUTS[:t])[0]
    np.testing.assert_allclose(found.score(OBSERVED, inputs=INPUTS).by_spin, expected / 6, atol=1e-10)
