"""Glauber dynamics against dense matrix exponentials, the Pyro program and closed forms."""

import itertools

import mpmath
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.special import expit

import kinising_ppl as kp
from kinising_ppl.inference.glauber import exact


def dense(network, flips, times, exponential=expm):
    """Smoothed and filtered means and the log evidence, from a chain over all 2^N states."""
    (trial,) = network.as_seen(flips)
    states = np.array(list(itertools.product([-1.0, 1.0], repeat=network.n_spins)))
    rates = network.rate.item() * expit(-2 * states * (states @ network.couplings.numpy().T + network.biases.numpy()))
    differs = states[:, None] != states
    generator = (differs.sum(-1) == 1) * (differs * rates[:, None]).sum(-1) - np.diag(rates.sum(1))
    seen = trial.first_state.copy()

    def agrees():
        return np.flatnonzero(((states == seen) | (seen == 0)).all(1))

    stops = [(time, "change", e) for e, time in enumerate(trial.times)] + [(t, "query", q) for q, t in enumerate(times)]
    matrices, asked, now, first = [], {}, 0.0, agrees()
    for time, kind, number in [*sorted(stops), (trial.duration, "end", 0)]:
        before = agrees()
        block = generator[np.ix_(before, before)]
        shift = np.linalg.eigvals(block).real.max()  # keeps a long stretch within the range of floats
        matrices.append((exponential((block - shift * np.eye(len(block))) * (time - now)), shift * (time - now)))
        now = time
        if kind == "query":
            asked[len(matrices)] = number, states[before]
        if kind == "change":
            is_a_flip = seen[trial.spins[number]] * trial.states[number] != 0
            seen[trial.spins[number]] = trial.states[number]
            matrices.append(((generator if is_a_flip else np.eye(len(states)))[np.ix_(before, agrees())], 0.0))
    alphas, evidence = [np.full(len(first), 1 / len(states))], 0.0
    for matrix, log_scale in matrices:
        alpha = alphas[-1] @ matrix
        evidence += np.log(alpha.sum()) + log_scale
        alphas.append(alpha / alpha.sum())
    smoothed, filtered = np.empty((2, len(times), network.n_spins))
    beta = np.ones(len(alphas[-1]))
    for position in range(len(matrices), 0, -1):
        if position in asked:
            row, own = asked[position]
            filtered[row] = alphas[position] @ own
            smoothed[row] = (alphas[position] * beta) @ own / (alphas[position] @ beta)
        beta = matrices[position - 1][0] @ beta
        beta /= beta.max()
    return smoothed, filtered, evidence


def precise_expm(matrix):
    """SciPy's is accurate beside the largest entry only, which does not do at strong coupling."""
    with mpmath.workdps(250):
        return np.array(mpmath.expm(mpmath.matrix(matrix.tolist())).tolist(), dtype=float)


def by_pyro(network, flips, times):
    found = kp.enumerate_marginals(kp.models.glauber_dynamics, network, flips, times)
    means = network.as_seen(flips)[0].at(np.array(times)).astype(float)
    for q, row in enumerate(means):
        states = np.array(list(itertools.product([-1.0, 1.0], repeat=(row == 0).sum())))
        row[row == 0] = found.probabilities[f"hidden_at_time_{q}"].numpy() @ states
    return means, found.log_evidence.item()


def with_gaps(flips, generator, n_gaps):
    for _ in range(n_gaps):
        during = np.sort(generator.uniform(-0.2, 1.2, 2)) * flips.duration
        flips = kp.hide(flips, [generator.integers(flips.n_spins)], during=tuple(during))
    return flips


@st.composite
def problems(draw, most=6):
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    n = draw(st.integers(1, most))
    couplings = generator.normal(size=(n, n)) * draw(st.sampled_from([0.0, 0.5, 1.2]))
    network = kp.Glauber(
        couplings, generator.normal(size=n), n_hidden=draw(st.integers(0, n)), rate=draw(st.sampled_from([1.0, 2.5]))
    )
    flips = network.simulate(draw(st.sampled_from([0.3, 3.0])), seed=int(generator.integers(99)))
    return network, with_gaps(flips, generator, draw(st.integers(0, 3))), generator.uniform(0, flips.duration, 3)


@given(problems())
def test_means_and_evidence_equal_dense_exponentials(problem):
    network, flips, times = problem
    times = [0.0, *times, flips.duration]
    smoothed, filtered, evidence = dense(network, flips, times)
    posterior = kp.infer(network, flips, times=times)
    np.testing.assert_allclose(posterior.magnetization, smoothed, atol=1e-11)
    np.testing.assert_allclose(kp.filter_spins(network, flips, times=times), filtered, atol=1e-11)
    assert [posterior.log_evidence.item(), kp.log_evidence(network, flips).item()] == pytest.approx(
        [evidence] * 2, abs=1e-10
    )


@pytest.mark.parametrize("strength", [1.0, 10.0, 50.0])
def test_strong_couplings_equal_precise_exponentials_and_the_pyro_program(strength):
    network = kp.Glauber.random(6, strength, -0.5, n_hidden=2, seed=3)
    flips = with_gaps(network.simulate(4.0, seed=1), np.random.default_rng(2), 1)
    times = [0.0, 1.3, 4.0]
    posterior = kp.infer(network, flips, times=times)
    assert flips.n_flips > 2
    for means, evidence in (dense(network, flips, times, precise_expm)[::2], by_pyro(network, flips, times)):
        np.testing.assert_allclose(posterior.magnetization, means, atol=1e-9)
        assert posterior.log_evidence.item() == pytest.approx(evidence, abs=1e-9)


@pytest.mark.parametrize("strength", [1.0, 50.0])
def test_a_quiet_stretch_of_ten_thousand(strength):
    network = kp.Glauber.random(4, strength, n_hidden=2, seed=0)
    flips = kp.Flips([1, -1], [0.5, 10_000.5], [0, 1], 10_001.0)
    times = [0.0, 0.7, 5000.0, 10_000.4, 10_001.0]
    posterior = kp.infer(network, flips, times=times)
    for means, evidence in (dense(network, flips, times, precise_expm)[::2], by_pyro(network, flips, times)):
        np.testing.assert_allclose(posterior.magnetization, means, atol=1e-9)
        assert posterior.log_evidence.item() == pytest.approx(evidence, abs=1e-9)


@pytest.mark.parametrize("n_hidden", [0, 2, 5])
def test_the_gradient_equals_finite_differences(n_hidden):
    network = kp.Glauber.random(6, 1.5, n_hidden=n_hidden, seed=0)
    generator = np.random.default_rng(0)
    trials = [with_gaps(network.simulate(duration, seed=1), generator, 2) for duration in (3.0, 25.0)]
    trials.append(kp.Flips(np.ones(6), [], [], 30.0))
    tensors = [
        network.couplings.clone(),
        torch.full((6,), 0.2, dtype=torch.float64),
        torch.tensor(1.3, dtype=torch.float64),
    ]

    def evidence(couplings, biases, rate):
        return kp.log_evidence(kp.Glauber(couplings, biases, n_hidden=n_hidden, rate=rate), trials)

    assert torch.autograd.gradcheck(evidence, [tensor.requires_grad_() for tensor in tensors], atol=1e-6, rtol=1e-6)
    with pytest.raises(kp.InputError, match="first derivatives only"):
        torch.autograd.grad(evidence(*tensors).sum(), tensors, create_graph=True)


def test_windows_change_nothing(monkeypatch):
    network = kp.Glauber.random(7, 1.5, n_hidden=2, seed=0)
    flips = with_gaps(network.simulate(20.0, seed=0), np.random.default_rng(1), 4)

    def answers():
        couplings = network.couplings.clone().requires_grad_()
        kp.log_evidence(network.replace(couplings=couplings), flips).backward()
        return (
            kp.infer(network, flips).magnetization,
            couplings.grad,
            kp.sample_paths(network, flips, n_samples=2, seed=0).at([7.0]),
        )

    whole = answers()
    monkeypatch.setattr(exact, "_BYTES_FOR_A_WINDOW", 1)
    torch.testing.assert_close(answers(), whole, atol=1e-12, rtol=0)


def test_the_cost_is_that_of_the_spins_unseen_at_once():
    network = kp.Glauber.random(40, seed=0)
    flips = network.simulate(40.0, seed=0)
    for spin in range(40):
        flips = kp.hide(flips, [spin], during=(spin, spin + 1.5))
    assert kp.infer(network, flips).method == "exact"


def test_simulation_follows_the_master_equation():
    network = kp.Glauber([[0.3, -1.0], [0.8, 0.0]], [0.2, -0.4], rate=2.0)
    ends = network.simulate(0.7, n_trials=4000, first_state=[1, -1], seed=0).at([0.7])[:, 0].numpy()
    states = np.array(list(itertools.product([-1.0, 1.0], repeat=2)))
    rates = 2 * expit(-2 * states * (states @ network.couplings.numpy().T + network.biases.numpy()))
    differs = states[:, None] != states
    expected = expm(0.7 * ((differs.sum(-1) == 1) * (differs * rates[:, None]).sum(-1) - np.diag(rates.sum(1))))[2]
    found = (ends[:, None] == states).all(-1).mean(0)
    assert (np.abs(found - expected) < 4 * np.sqrt(expected * (1 - expected) / len(ends))).all()


@pytest.mark.parametrize(("method", "n_samples"), [("exact", 3000), ("gibbs", 300)])
def test_paths_have_the_posteriors_means_and_flips(method, n_samples):
    network = kp.Glauber.random(8, 1.5, n_hidden=5, seed=1)
    flips = kp.hide(network.simulate(3.0, seed=0), [0], during=(0.8, 2.1))
    paths = kp.sample_paths(network, flips, n_samples=n_samples, method=method, seed=0)
    times = [0.0, 1.0, 1.7, 3.0]
    means = kp.infer(network, flips, times=times).magnetization
    assert ((paths.at(times).mean(0) - means).abs() <= 4.2 * ((1 - means**2) / n_samples).sqrt()).all()

    # By Fisher's identity, complete paths have the evidence's gradient on average.
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    expected = torch.autograd.grad(kp.log_evidence(network.replace(rate=rate), flips), rate)[0].item()
    complete = network.replace(n_hidden=0)
    up, down = (kp.log_evidence(complete.replace(rate=1 + change), list(paths)[:1000]) for change in (1e-5, -1e-5))
    slopes = (up - down) / 2e-5
    assert abs(slopes.mean() - expected) < 4 * slopes.std() / len(slopes) ** 0.5


def test_gibbs_agrees_with_exact_inference_within_its_stated_error():
    network = kp.Glauber.random(14, 2.0, n_hidden=7, seed=0)
    flips = kp.hide(network.simulate(6.0, seed=0), [1, 2], during=(2.0, 4.0))
    sampled = kp.infer(network, flips, method="gibbs", tolerance=0.02, seed=0)
    gaps = (sampled.magnetization - kp.infer(network, flips).magnetization)[sampled.unseen]
    stated = sampled.monte_carlo_error[sampled.unseen].square().mean().sqrt()
    assert sampled.converged and 0.5 < gaps.square().mean().sqrt() / stated < 1.6 and stated < 0.02
    with pytest.warns(kp.ConvergenceWarning, match="have not mixed.*max_iterations=480"):
        assert not kp.infer(network, flips, method="gibbs", tolerance=1e-4, max_iterations=48, seed=0).converged


def test_weights_that_leave_the_range_of_floats_are_refused():
    with pytest.raises(kp.InputError, match="can reach 400"):
        kp.infer(kp.Glauber([[400.0]]), kp.Flips([1], [], [], 1.0))
    # A hidden spin that never flips. Two flips push its state -1 below the smallest float, and three more need it.
    couplings = np.zeros((6, 6))
    couplings[:, 5] = -200, -200, 200, 200, 200, 345
    flips = kp.Flips(np.ones(5), 1 + np.arange(5), np.arange(5), 6.0)
    with pytest.raises(kp.InputError, match="leave the range of floats"):
        kp.log_evidence(kp.Glauber(couplings, n_hidden=1, rate=1e-30), flips)


@pytest.mark.filterwarnings("ignore:`torch.jit.trace:DeprecationWarning")
def test_the_distribution_serves_nuts_and_the_jit():
    truth = kp.Glauber.random(3, 1.5, n_hidden=1, rate=2.0, seed=0)
    flips = truth.simulate(60.0, seed=0)

    def model():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        pyro.sample("flips", kp.HiddenGlauber(truth.replace(rate=rate)), obs=flips)

    grid = torch.linspace(0.5, 4, 200, dtype=torch.float64)
    weights = torch.stack([kp.log_evidence(truth.replace(rate=rate), flips) for rate in grid]) + dist.LogNormal(
        0.0, 1.0
    ).log_prob(grid)
    mean = weights.softmax(0) @ grid
    deviation = (weights.softmax(0) @ (grid - mean) ** 2).sqrt()
    pyro.set_rng_seed(0)
    sampler = pyro.infer.MCMC(
        pyro.infer.NUTS(model, jit_compile=True, ignore_jit_warnings=True), 150, 50, disable_progbar=True
    )
    sampler.run()
    assert abs(sampler.get_samples()["rate"].mean() - mean) < 4 * deviation / 40**0.5
    assert kp.HiddenGlauber(truth, 5.0).sample().ever_seen.tolist() == [True, True, False]


def test_flips_keep_their_states_through_hiding_cutting_and_binning():
    flips = kp.Flips([1, 0, 1], [2.0, 0.5, 1.0], [0, 1, 0], 3.0, names=["a", "b", "c"])
    hidden = kp.hide(flips, "a", during=(0.75, 1.5))
    nan = np.nan
    np.testing.assert_array_equal(hidden.at([0.0, 0.75, 1.5, 2.0])[:, 0], [1, nan, -1, 1])
    assert hidden.times.tolist() == [0.5, 2.0] and hidden.summary().share_unseen.tolist() == [0.25, 0, 0]
    np.testing.assert_array_equal(hidden.take([(0, 1.0, 3.0)]).at([0.0, 0.5]), hidden.at([1.0, 1.5]))
    np.testing.assert_array_equal(hidden.to_recording(0.5).spins, hidden.at(np.arange(7) / 2))
    np.testing.assert_array_equal(hidden.only(["c", "a"]).at([1.0, 2.5]), hidden.at([1.0, 2.5])[:, [2, 0]])
    assert kp.Glauber.random(2, seed=0).simulate([1.0, 4.0], seed=0).duration.tolist() == [1.0, 4.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kp.Flips([1, 1], [1.0, 1.0], [0, 1], 2.0), "Two flips happen at time 1"),
        (lambda: kp.Flips([1], [3.0], [0], 2.0), "between 0 and 2"),
        (lambda: kp.Flips([1], [1.0], [1], 2.0), "flipped"),
        (lambda: kp.Flips([np.nan], [1.0], [0], 2.0), "needs a first state"),
        (lambda: kp.Glauber([[0.0]], rate=0), "above zero"),
        (lambda: kp.infer(kp.Glauber([[0.0]]), [[1], [1]]), "Expected Flips"),
        (lambda: kp.infer(kp.KineticIsing([[0.0]]), kp.Flips([1], [], [], 1.0)), "belongs to Glauber"),
        (lambda: kp.infer(kp.Glauber([[0.0]]), kp.Flips([1, 1], [], [], 1.0)), "the data has 2"),
        (lambda: kp.infer(kp.Glauber([[0.0]]), kp.Flips([1], [], [], 1.0), time=[0]), "Did you mean times"),
        (lambda: kp.infer(kp.Glauber([[0.0]]), kp.Flips([1], [], [], 1.0), times=[2]), "between 0 and 1"),
        (lambda: kp.log_evidence(kp.Glauber.random(40, n_hidden=39), kp.Flips([1], [], [], 1.0)), "39 spins unseen"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(kp.InputError, match=message):
        call()


@pytest.mark.parametrize("rate", [1.0, 1e9])
def test_with_nothing_hidden_the_evidence_is_a_sum_over_intervals_at_any_rate(rate):
    network = kp.Glauber.random(4, 2.0, seed=0)
    flips = network.simulate(30.0, seed=0)
    states = flips.at(np.append(0, flips.times))
    rates = rate * torch.sigmoid(-2 * states * (states @ network.couplings.T)).numpy()
    lengths = np.diff(np.concatenate([[0], flips.times, [30.0]]))
    expected = np.log(rates[np.arange(flips.n_flips), flips.flipped]).sum() - lengths @ rates.sum(1)
    assert kp.log_evidence(network.replace(rate=rate), flips, given_first_row=True).item() == pytest.approx(
        expected, rel=1e-12
    )
