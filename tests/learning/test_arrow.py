import itertools

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from scipy.special import expit

import kinising_ppl as kp
from kinising_ppl.analysis.arrow import heat

COUPLINGS = np.array([[0.3, -0.8, 0.2], [0.6, -0.2, 0.5], [-0.4, 0.1, 0.0]])
BIASES = np.array([0.2, -0.3, 0.1])
NETWORKS = [
    kp.KineticIsing(COUPLINGS, BIASES),
    kp.Glauber(COUPLINGS, BIASES, rate=2.0),
    kp.SoftSpins(COUPLINGS, BIASES, noise=[0.5, 1.0, 2.0]),
]


@pytest.mark.parametrize("network", NETWORKS[:2], ids=lambda network: network.family)
def test_the_rate_is_the_sum_over_all_pairs_of_states(network):
    states = np.array(list(itertools.product([-1, 1], repeat=3)))
    moves = np.zeros((8, 8))
    for (a, x), (b, y) in itertools.permutations(enumerate(states), 2):
        chances = expit(2 * y * (COUPLINGS @ x + BIASES))
        moves[a, b] = chances.prod() if network.family == "parallel" else 2 * chances @ (x != y) * (sum(x != y) == 1)
    (law,) = linalg.null_space(moves.T - np.diag(moves.sum(1))).T
    flows = (law / law.sum())[:, None] * moves
    expected = sum(flows[a, b] * np.log(flows[a, b] / flows[b, a]) for a, b in zip(*np.nonzero(moves), strict=True))
    found = kp.entropy_production(network)
    assert found.rate == pytest.approx(expected, abs=1e-10) and found.standard_error == 0


def test_the_rate_of_linear_soft_spins_is_an_integral_over_their_spectrum():
    def density(w):
        forward, backward = NETWORKS[2].spectrum([w, -w]).numpy()
        return np.trace(np.linalg.solve(backward, forward)).real - 3

    expected = integrate.quad(density, 0, np.inf, epsabs=1e-10)[0] / (2 * np.pi)
    assert kp.entropy_production(NETWORKS[2]).rate == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("network", NETWORKS[:2], ids=lambda network: network.family)
def test_a_simulation_gives_the_exact_rate_within_its_error(network, monkeypatch):
    exact = kp.entropy_production(network)
    monkeypatch.setattr(heat, "MOST_EXACT", 0)
    found = heat.heat_of(network, 5000, 0)
    assert abs(found.by_spin.sum() - exact.rate) < 4 * found.error < 0.1 * exact.rate


def test_tanh_spins_with_little_noise_are_linear():
    expected = kp.entropy_production(kp.SoftSpins(COUPLINGS)).rate
    found = heat.heat_of(kp.SoftSpins(COUPLINGS, noise=0.05, activation="tanh"), 2000, 0)
    assert abs(found.by_spin.sum() - expected) < 4 * found.error < 0.3 * expected


@pytest.mark.parametrize("network", NETWORKS, ids=lambda network: network.family)
def test_with_all_spins_seen_the_data_shows_the_whole_rate(network):
    data = network.simulate(1000.0, 0.02, seed=0) if network.family == "soft" else network.simulate(5000, seed=0)
    found = kp.irreversibility(network, data, seed=0)
    assert abs(found.rate - kp.entropy_production(network).rate) < 4 * found.standard_error and found.p_value < 1e-6
    assert kp.irreversibility(network.replace(n_hidden=1), data, seed=0).rate < found.rate


def test_a_fit_of_a_reversible_network_produces_nothing_within_its_error():
    network = kp.KineticIsing.random(8, 0.7, symmetry=1.0, seed=0)
    found = [kp.entropy_production(kp.fit(network.simulate(500, seed=seed), seed=0), seed=0) for seed in range(6)]
    assert abs(np.mean([each.rate / each.standard_error for each in found])) < 3 / 6**0.5


@pytest.mark.slow
def test_a_fit_sees_what_its_hidden_spins_produce():
    network = kp.KineticIsing.random(8, 1.5, n_hidden=2, seed=0)
    spins = network.simulate(20_000, seed=0)[:, :6]
    truth = kp.entropy_production(network).rate
    found = kp.entropy_production(kp.fit(spins, 2, n_restarts=3, seed=0), seed=0)
    assert abs(found.rate - truth) < 4 * found.standard_error < 0.2 * truth
    with pytest.raises(kp.InputError, match="Fit more hidden spins"):
        kp.entropy_production(kp.fit(spins, seed=0), seed=0)


def test_reversible_data_has_uniform_p_values_under_a_wrong_network():
    reversible = kp.KineticIsing(COUPLINGS + COUPLINGS.T, BIASES)
    p_values = [kp.irreversibility(NETWORKS[0], reversible.simulate(1000, seed=seed)).p_value for seed in range(100)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_shuffled_trials_take_out_the_arrow_of_a_stimulus():
    wave = np.sin(np.arange(41)[:, None] * np.pi / 4 - [0, np.pi / 2, np.pi])
    train, test = kp.hold_out(
        kp.KineticIsing(np.zeros((3, 3)), None, np.eye(3)).simulate(n_trials=200, inputs=wave, seed=0)
    )
    found = kp.irreversibility(kp.fit(train, seed=0), test, seed=0)
    assert found.rate > 5 * found.standard_error and found.p_value == found.p_value_beyond_shuffled > 0.001


def test_what_has_no_steady_state_is_refused_by_name():
    spins = NETWORKS[0].simulate(200, seed=0)
    with pytest.raises(kp.InputError, match="has history"):
        kp.entropy_production(kp.fit(spins, lags=3, seed=0))
    with pytest.raises(kp.InputError, match="has inputs"):
        kp.irreversibility(NETWORKS[0].replace(input_weights=np.ones((3, 1))), spins)
    with pytest.raises(kp.InputError, match="its own data"):
        kp.irreversibility(kp.fit(spins, seed=0), spins)
    with pytest.raises(kp.InputError, match="never passes"):
        kp.entropy_production(kp.KineticIsing([[0, 30, 0], [30, 0, 0], [0, 0, -30]]))


def test_conditions_are_compared_by_their_rates():
    data = {
        "a": kp.KineticIsing(COUPLINGS + COUPLINGS.T).simulate(3000, seed=0),
        "b": NETWORKS[0].simulate(3000, seed=1),
    }
    row = kp.compare_conditions(data, seed=0).entropy_production().loc["b"]
    assert (
        abs(row.difference - kp.entropy_production(NETWORKS[0]).rate) < 4 * row.difference_error and row.p_value < 1e-6
    )
