"""Inputs in continuous time, against the Pyro programs, closed forms and finite differences."""

import numpy as np
import pyro
import pytest
import torch
from scipy.integrate import quad, solve_ivp
from scipy.stats import norm

import kinising_ppl as kp
from kinising_ppl.core.data.stimulus import Stimulus

RANDOM = np.random.default_rng(0)
COUPLINGS, BIASES, WEIGHTS = RANDOM.normal(0, 0.4, (3, 3)), RANDOM.normal(0, 0.3, 3), RANDOM.normal(0, 1, (3, 2))
INPUTS = ([0.0, 0.7, 1.25, 2.0], RANDOM.normal(size=(4, 2)))
FAMILIES = {
    "glauber": (kp.Glauber, {"rate": 2.0}),
    "linear": (kp.SoftSpins, {}),
    "tanh": (kp.SoftSpins, {"activation": "tanh"}),
}


def network_of(family, weights=WEIGHTS, biases=BIASES, n_hidden=1):
    kind, options = FAMILIES[family]
    return kind(COUPLINGS, biases, input_weights=weights, n_hidden=n_hidden, **options)


def blocks(duration, seed=0):
    times = np.arange(0, duration, 2.0)
    return times, np.random.default_rng(seed).normal(size=(len(times), 2))


def test_the_mean_over_a_step_is_the_integral():
    stimulus = Stimulus(*map(np.array, INPUTS))
    times = np.array([0.0, 0.5, 1.25, 1.3, 3.0])
    for row, found in enumerate(stimulus.means_over_steps(times)[1:, 0]):
        area = quad(lambda t: stimulus.at(np.array([t]))[0, 0], *times[row : row + 2], points=INPUTS[0])[0]
        assert found == pytest.approx(area / np.diff(times)[row])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_constant_input_is_a_bias(family):
    value = np.array([0.4, -0.9])
    plain = network_of(family, None, BIASES + WEIGHTS @ value)
    data = network_of(family).simulate(3.0, inputs=([0.0, 1.0], [value, value]), seed=0)
    np.testing.assert_allclose(
        data.to_dataframe().astype(float), plain.simulate(3.0, seed=0).to_dataframe().astype(float)
    )
    torch.testing.assert_close(
        kp.log_evidence(network_of(family), data), kp.log_evidence(plain, data.with_inputs(None))
    )


def test_driven_flips_match_the_pyro_program():
    network = network_of("glauber")
    flips = kp.hide(network.simulate(3.0, inputs=INPUTS, seed=0), [0], during=(0.5, 1.5))
    found = kp.enumerate_marginals(kp.models.glauber_dynamics, network, flips, times=[2.5])
    torch.testing.assert_close(kp.log_evidence(network, flips), found.log_evidence)
    times = np.linspace(0, 3, 13)
    exact = kp.infer(network, flips, times=times).magnetization
    assert exact[10, 2] == pytest.approx(2 * found.mean["hidden_at_time_0"] - 1)
    paths = kp.sample_paths(network, flips, n_samples=2000, seed=0)
    assert (paths.at(times).mean(0) - exact).abs().max() < 4 / 2000**0.5 and paths[3].n_inputs == 2
    sampled = kp.infer(network, flips, times=times, method="gibbs", seed=0).magnetization
    torch.testing.assert_close(sampled, exact)  # one block holds every unseen spin


def test_a_driven_spin_relaxes_as_its_master_equation_says():
    flips = kp.Glauber([[0.0]], input_weights=[[1.0]]).simulate(2.0, n_trials=4000, inputs=([0, 1], [0, 1]), seed=0)
    expected = np.tanh(1) * (1 - np.exp([0, -1]))
    assert np.abs(flips.at([1.0, 2.0]).mean(0)[:, 0].numpy() - expected).max() < 4 / 4000**0.5


@pytest.mark.parametrize("family", ["linear", "tanh"])
def test_quiet_soft_spins_follow_their_differential_equation(family):
    network = network_of(family, n_hidden=0).replace(noise=1e-7)
    traces = network.simulate(3.0, 0.05, inputs=INPUTS, seed=0)
    stimulus = Stimulus(*map(np.array, INPUTS))

    def drift(time, x):
        return -x + COUPLINGS @ (x if family == "linear" else np.tanh(x)) + BIASES + WEIGHTS @ stimulus.at(time)

    solved = solve_ivp(
        drift, (0, 3), traces.values[0], t_eval=traces.times.clamp(max=3), rtol=1e-9, atol=1e-9, max_step=0.01
    )
    assert np.abs(solved.y.T - traces.values.numpy()).max() < (1e-5 if family == "linear" else 0.02)


@pytest.mark.parametrize("family", ["linear", "tanh"])
def test_driven_traces_match_the_pyro_program(family):
    network = network_of(family, n_hidden=0)
    traces = network.simulate(times=[0, 0.1, 0.15, 0.2], n_trials=2, inputs=([0, 0.12], INPUTS[1][:2]), seed=0)
    joint = pyro.poutine.trace(kp.models.soft_spins).get_trace(network, traces).log_prob_sum()
    torch.testing.assert_close(kp.log_evidence(network, traces).sum(), joint)


@pytest.mark.parametrize("family", FAMILIES)
def test_gradients_in_the_input_weights(family):
    data = network_of(family).simulate(2.5, n_trials=2, inputs=[INPUTS, blocks(3)], seed=0)
    tensors = [torch.tensor(each, requires_grad=True) for each in (WEIGHTS, BIASES)]
    assert torch.autograd.gradcheck(lambda *both: kp.log_evidence(network_of(family, *both), data), tensors, atol=1e-4)


@pytest.mark.parametrize("family", ["glauber", "linear"])
def test_inputs_follow_the_data_through_cuts_joins_and_files(family, tmp_path):
    network = network_of(family, n_hidden=0)
    data = network.simulate(20.0, inputs=blocks(20), seed=0)
    whole = kp.log_evidence(network, data, given_first_row=True)
    first, last = kp.hold_out(data)
    kp.save(first, tmp_path / "first.nc")
    kp.save(network, tmp_path / "network.nc")
    again = kp.log_evidence(
        kp.load(tmp_path / "network.nc"), [kp.load(tmp_path / "first.nc"), last], given_first_row=True
    )
    torch.testing.assert_close(again.sum(), whole)
    assert kp.hide(data, [0]).only([0, 1]).n_inputs == 2


def test_binned_flips_keep_their_inputs():
    recording = network_of("glauber").simulate(3.0, inputs=INPUTS, seed=0).to_recording(0.25)
    np.testing.assert_allclose(recording.input_values[[0, 5, 6]], INPUTS[1][:3])


@pytest.mark.parametrize("family", ["glauber", "linear"])
def test_a_fit_tells_a_shared_stimulus_from_couplings(family, tmp_path):
    kind, options = FAMILIES[family]
    truth = kind(np.zeros((3, 3)), input_weights=[[0.8, 0.0], [0.8, 0.3], [-0.6, 0.0]], **options)
    times, values = blocks(1500)
    train, test = kp.hold_out(truth.simulate(1500.0, inputs=(times, values), seed=0))

    def largest_z(fit):
        return fit.edges().query("kind == 'seen'").p_value.map(lambda p: norm.isf(p / 2)).max()

    fit = kp.fit(train, seed=0)
    blind = kp.fit(train.with_inputs(None), seed=0)
    assert largest_z(fit) < 4
    assert blind.network.couplings[1, 0] > 3 * abs(fit.network.couplings[1, 0])
    assert (fit.network.input_weights - truth.input_weights).abs().max() < 0.15
    rescaled = kp.fit(train.with_inputs(None), inputs=(times, 1e6 + 50 * values), seed=0)
    torch.testing.assert_close(50 * rescaled.network.input_weights, fit.network.input_weights, atol=0.01, rtol=0)
    gains = kp.score_baselines(fit, test).gain
    assert gains["independent units"] > 10 * abs(gains["independent units with the inputs"])
    assert kp.predictive_check(fit, n_replicates=5, seed=0) and kp.align(fit, fit).relative_error == 0
    kp.write_report(fit, tmp_path / "report.html")
    assert "each input" in (tmp_path / "report.html").read_text("utf-8")
    assert kp.compare_conditions({"first": train, "last": test}, seed=0).p_value > 1e-4
    with pytest.raises(kp.InputError, match="inputs"):
        kp.entropy_production(fit)


@pytest.mark.arviz
@pytest.mark.filterwarnings("ignore::kinising_ppl.ConvergenceWarning")
@pytest.mark.parametrize("family", ["glauber", "linear"])
def test_draws_keep_their_inputs(family):
    truth = network_of(family, n_hidden=0)
    data = truth.simulate(30.0, n_trials=6, inputs=blocks(30), seed=0)
    draws = kp.sample_couplings(data, method="laplace", n_chains=1, n_draws=20, seed=0)
    weights = draws.posterior["input_weights"]
    assert (abs(weights.mean(("chain", "draw")) - WEIGHTS) < 4 * weights.std(("chain", "draw"))).all()
    own = kp.to_arviz(truth.replace(input_weights=weights.values), data, seed=0)
    last = kp.log_evidence(truth.replace(input_weights=weights.values[0, -1]), data)
    np.testing.assert_allclose(own.log_likelihood[type(data).__name__.lower()][0, -1], last)
    assert kp.predictive_check(own, n_replicates=3, seed=0) and kp.hidden_posterior(draws, n_draws=2)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (np.zeros((5, 2)), "must be a tuple"),
        (([0.5], [[1, 1]]), "begin at time 0.5"),
        (([0, 0], np.eye(2)), "must rise"),
        (([0, 1], [[1, 1]]), "a row of values for each time"),
        (([0], [[1, np.nan]]), "values"),
        ([INPUTS, INPUTS], "each of the 1 trials"),
        (([0], [1]), "weights for 2 inputs, but got 1"),
        (None, "weights for 2 inputs, but got 0"),
    ],
)
@pytest.mark.parametrize("family", FAMILIES)
def test_bad_inputs_are_refused(family, inputs, message):
    with pytest.raises(kp.InputError, match=message):
        network_of(family).simulate(1.0, inputs=inputs, seed=0)
