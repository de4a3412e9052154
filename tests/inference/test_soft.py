"""Soft spins against dense Gaussian conditioning, Pyro's Gaussian machinery and quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal, norm

import kinising_ppl as kp


def stationary(network):
    drift = network.drift.numpy()
    noise = np.diag(np.broadcast_to(network.noise.numpy() ** 2, len(drift)))
    return drift, np.linalg.solve(drift, -network.biases.numpy()), solve_continuous_lyapunov(drift, -noise)


def dense(network, values, times):
    """The means, the whole covariance and the log evidence, by conditioning one Gaussian over all rows."""
    drift, resting, covariance = stationary(network)
    later = {lag: expm(drift * lag) @ covariance for lag in np.unique(np.abs(times[:, None] - times))}
    joint = np.block([[later[t - s] if t >= s else later[s - t].T for s in times] for t in times])
    mean = np.tile(resting, len(times))
    seen = np.isfinite(values).ravel()
    readings = (
        0
        if network.reading_noise is None
        else np.broadcast_to(network.reading_noise.numpy() ** 2, values.shape).ravel()[seen]
    )
    of_seen = joint[np.ix_(seen, seen)] + readings * np.eye(seen.sum())
    gain = np.linalg.solve(of_seen, joint[seen]).T
    evidence = multivariate_normal(mean[seen], of_seen).logpdf(values.ravel()[seen]) if seen.any() else 0.0
    return (mean + gain @ (values.ravel() - mean)[seen]).reshape(values.shape), joint - gain @ joint[seen], evidence


@st.composite
def problems(draw):
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    n = draw(st.integers(1, 4))
    couplings = generator.normal(size=(n, n))
    network = kp.SoftSpins(
        couplings,
        generator.normal(size=n),
        n_hidden=draw(st.integers(0, n)),
        leak=max(np.linalg.eigvals(couplings).real.max(), 0) + draw(st.sampled_from([0.05, 1.0])),
        noise=generator.uniform(0.3, 3, n),
        reading_noise=draw(st.sampled_from([None, 0.4])),
    )
    is_even = draw(st.booleans())
    share = draw(st.sampled_from([0.0, 0.02, 0.4]))
    trials = []
    for n_rows in draw(st.lists(st.sampled_from([1, 2, 7, 45]), min_size=1, max_size=2)):
        times = 0.7 * np.arange(n_rows) if is_even else np.cumsum(10 ** generator.uniform(-2.5, 1.5, min(n_rows, 9)))
        traces = network.simulate(times=times, seed=int(generator.integers(99)))
        trials.append(kp.hide(traces, generator.random((len(times), n)) < share))
    return network, trials


@given(problems())
def test_means_variances_and_evidence_equal_dense_conditioning(problem):
    network, trials = problem
    posterior = kp.infer(network, trials)
    filtered = kp.filter_spins(network, trials)
    for number, traces in enumerate(trials):
        values = network.as_seen(traces)
        mean, covariance, evidence = dense(network, values, traces.row_times)
        np.testing.assert_allclose(posterior.mean[number], mean, atol=1e-8)
        np.testing.assert_allclose(posterior.variance[number].flatten(), covariance.diagonal(), atol=1e-8)
        assert posterior.log_evidence[number].item() == pytest.approx(evidence, abs=1e-8)
        n_rows = 1 + 3 * len(values) // 4
        mean, covariance, _ = dense(network, values[:n_rows], traces.row_times[:n_rows])
        np.testing.assert_allclose(filtered.mean[number][n_rows - 1], mean[-1], atol=1e-8)
        np.testing.assert_allclose(
            filtered.variance[number][n_rows - 1], covariance.diagonal()[-network.n_spins :], atol=1e-8
        )


def test_the_evidence_equals_pyros_gaussian_hmm():
    network = kp.SoftSpins.random(5, n_hidden=2, reading_noise=0.3, seed=0)
    traces = network.simulate(60.0, 0.2, seed=0)
    drift, _, covariance = stationary(network)
    propagator = expm(0.2 * drift)
    zeros = torch.zeros(5, dtype=torch.float64)
    chain = dist.GaussianHMM(
        dist.MultivariateNormal(zeros, torch.tensor(covariance)),
        torch.tensor(propagator.T),
        dist.MultivariateNormal(zeros, torch.tensor(covariance - propagator @ covariance @ propagator.T)),
        torch.eye(5, 3, dtype=torch.float64),
        dist.Normal(zeros[:3], 0.3).to_event(1),
    )
    assert kp.log_evidence(network, traces).item() == pytest.approx(
        chain.log_prob(traces.values[:, :3]).item(), abs=1e-8
    )


@pytest.mark.parametrize("reading_noise", [None, 0.5])
def test_the_pyro_program_is_the_evidence_times_the_posterior(reading_noise):
    network = kp.SoftSpins.random(3, n_hidden=1, reading_noise=reading_noise, seed=1).replace(biases=0.4)
    traces = kp.hide(network.simulate(times=[0.0, 0.1, 0.5, 3.0], seed=0), [0, 1], during=(0.4, 0.6))
    trace = pyro.poutine.trace(kp.models.soft_spins).get_trace(network, traces)
    mean, covariance, _ = dense(network, network.as_seen(traces), traces.row_times)
    latent = covariance.diagonal() > 1e-9
    posterior = multivariate_normal(mean.ravel()[latent], covariance[np.ix_(latent, latent)])
    expected = kp.log_evidence(network, traces).item() + posterior.logpdf(
        trace.nodes["_RETURN"]["value"].flatten()[latent]
    )
    assert trace.log_prob_sum().item() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("activation", ["linear", "tanh"])
@pytest.mark.parametrize("has_reading_noise", [False, True])
def test_the_gradient_equals_finite_differences(activation, has_reading_noise):
    truth = kp.SoftSpins.random(3, 0.8, activation=activation, seed=2)
    even = truth.simulate(4.0, 0.1, seed=0) if activation == "tanh" else truth.simulate(60.0, 0.5, seed=0)
    trials = [kp.hide(even, [0], during=(1.0, 2.2)), truth.simulate(times=[0.0, 0.03, 0.5, 0.9], seed=1)]
    tensors = [
        truth.couplings.clone(),
        torch.tensor([0.3, -0.2, 0.1]),
        torch.tensor([1.0, 0.7, 1.4]),
        torch.tensor(0.3),
    ]

    def evidence(couplings, biases, noise, reading_noise=None):
        network = kp.SoftSpins(
            couplings, biases, n_hidden=1, noise=noise, activation=activation, reading_noise=reading_noise
        )
        return kp.log_evidence(network, trials, given_first_row=True)

    arguments = [tensor.double().requires_grad_() for tensor in tensors[: 3 + has_reading_noise]]
    assert torch.autograd.gradcheck(evidence, arguments, eps=1e-5, atol=1e-5, rtol=1e-5)


def test_paths_have_the_whole_posterior_covariance():
    network = kp.SoftSpins.random(3, 0.7, n_hidden=2, seed=0)
    traces = kp.hide(network.simulate(1.5, 0.5, seed=0), [0], during=(0.4, 0.6))
    paths = kp.sample_paths(network, traces, n_samples=4000, seed=0).spins.flatten(1).numpy()
    mean, covariance, _ = dense(network, network.as_seen(traces), traces.row_times)
    variances = covariance.diagonal().clip(0)
    assert (np.abs(paths.mean(0) - mean.ravel()) < 4 * np.sqrt(variances / 4000) + 1e-9).all()
    assert (
        np.abs(np.cov(paths.T) - covariance)
        < 4.2 * np.sqrt((np.outer(variances, variances) + covariance**2) / 4000) + 1e-9
    ).all()


@pytest.mark.parametrize("step", [0.01, 1.0, 1e4])
def test_linear_simulation_is_exact_at_any_step(step):
    network = kp.SoftSpins([[0.2, -1.5], [0.7, -0.3]], [1.0, -2.0], noise=[1.0, 2.0])
    pairs = network.simulate(times=[0.0, step], n_trials=20_000, seed=0).values.flatten(1).numpy()
    mean, covariance, _ = dense(network, np.full((2, 2), np.nan), np.array([0.0, step]))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (pairs - mean.ravel()).T)
    assert np.abs(whitened.mean(1)).max() < 4 / 20_000**0.5
    assert np.abs(np.cov(whitened) - np.eye(4)).max() < 4 * (2 / 20_000) ** 0.5


def test_tanh_simulation_has_the_boltzmann_law_of_one_spin():
    values = kp.SoftSpins([[1.5]], 0.2, activation="tanh").simulate(40_000.0, 20.0, seed=0).row_values[1:, 0]
    x = np.linspace(-7, 7, 2001)
    density = np.exp(-(x**2) + 3 * np.log(np.cosh(x)) + 0.4 * x)
    assert abs(np.mean(values**2) - density @ x**2 / density.sum()) < 4 * np.std(values**2) / len(values) ** 0.5


def laplace_less_quadrature(noise):
    """The largest gaps in the evidence, and in the means and the variances relative to the posterior's spread."""
    couplings = np.array([[0.3, 2.0], [-1.0, 0.5]])
    seen = noise * np.array([0.2, 0.6, 0.4, 0.9])
    network = kp.SoftSpins(couplings, n_hidden=1, noise=noise, activation="tanh")
    posterior = kp.infer(network, kp.Traces(seen[:, None], 0.1 * np.arange(4)))
    assert posterior.approximate and posterior.method == "laplace"
    grid, spacing = np.linspace(-5 * noise, 5 * noise, 401, retstep=True)
    decay = np.exp(-0.1)
    deviation = noise * np.sqrt((1 - decay**2) / 2)
    kernels = []
    for before, after in zip(seen[:-1], seen[1:], strict=True):
        rows = np.column_stack([np.full(len(grid), before), grid])
        means = decay * rows + (1 - decay) * np.tanh(rows) @ couplings.T
        kernels.append(norm.pdf(after, means[:, :1], deviation) * norm.pdf(grid, means[:, 1:], deviation) * spacing)
    alphas = [norm.pdf(seen[0], 0, noise * 0.5**0.5) * norm.pdf(grid, 0, noise * 0.5**0.5) * spacing]
    betas = [np.ones(len(grid))]
    for forward, backward in zip(kernels, kernels[::-1], strict=True):
        alphas.append(alphas[-1] @ forward)
        betas.insert(0, backward @ betas[0])
    weights = np.array(alphas) * betas / alphas[-1].sum()
    variance = weights @ grid**2 - (weights @ grid) ** 2
    gaps = (
        posterior.log_evidence.numpy() - np.log(alphas[-1].sum()),
        (posterior.mean[:, 1].numpy() - weights @ grid) / np.sqrt(variance),
        posterior.variance[:, 1].numpy() / variance - 1,
    )
    return np.array([np.abs(gap).max() for gap in gaps])


def test_laplace_approaches_quadrature_as_the_square_of_the_noise():
    gaps = [laplace_less_quadrature(noise) for noise in (1.0, 0.04, 0.02)]
    np.testing.assert_allclose(gaps[1] / gaps[2], 4, rtol=0.05)
    assert gaps[0].max() < 0.1  # as the manual says


def test_small_tanh_spins_are_linear_as_the_grid_is_refined():
    linear = kp.SoftSpins.random(4, n_hidden=1, noise=0.01, seed=0)
    traces = linear.simulate(12.0, 0.5, seed=0)
    exact = kp.infer(linear, traces).mean[12:, 3]
    gaps = [
        (kp.infer(linear.replace(activation="tanh"), traces, max_step=step).mean[12:, 3] - exact).abs().max()
        for step in (0.1, 0.02)
    ]
    assert gaps[1] < gaps[0] / 3 < 0.05 * exact.abs().max()


def test_an_unstable_network_is_refused_by_its_eigenvalue_and_is_impossible_in_a_sampler():
    with pytest.raises(kp.InputError, match=r"unstable.*eigenvalue 1\.2\+2j"):
        kp.SoftSpins([[1.2, -2.0], [2.0, 1.2]])
    traces = kp.SoftSpins([[0.8]]).simulate(30.0, 0.5, seed=0)
    with pytest.raises(kp.InputError, match="eigenvalue 3"):
        kp.infer(kp.SoftSpins([[3.0]], allow_unstable=True), traces)

    def model():
        coupling = pyro.sample("coupling", dist.Normal(0.0, 1.0))
        pyro.sample("traces", kp.HiddenSoftSpins(kp.SoftSpins(coupling.reshape(1, 1), allow_unstable=True)), obs=traces)

    grid = torch.linspace(-1, 0.999, 100, dtype=torch.float64)
    weights = (
        torch.stack([kp.log_evidence(kp.SoftSpins([[value]]), traces) for value in grid.tolist()]) - grid**2 / 2
    ).softmax(0)
    pyro.set_rng_seed(0)
    sampler = pyro.infer.MCMC(pyro.infer.NUTS(model), 120, 40, disable_progbar=True)
    sampler.run()
    draws = sampler.get_samples()["coupling"]
    assert draws.max() < 1 and abs(draws.mean() - weights @ grid) < 4 * draws.std() / 30**0.5


def test_the_spectrum_integrates_to_the_stationary_covariance():
    network = kp.SoftSpins([[0.2, -1.5], [0.7, -0.3]], noise=[1.0, 2.0])
    angles = (np.arange(2000) + 0.5) * np.pi / 2000 - np.pi / 2
    integral = np.tensordot(np.cos(angles) ** -2, network.spectrum(np.tan(angles)).numpy(), 1) / 4000
    np.testing.assert_allclose(integral, stationary(network)[2], atol=1e-8)


@pytest.mark.parametrize(
    ("fraction", "strength", "symmetry", "error"),
    [(0.5, 0.8, 0, 0.4831805), (0.2, 0.9, 0, 0.6279296), (0.5, 0.45, 1, 0.5224218)],
)
def test_the_theory_has_its_reference_values(fraction, strength, symmetry, error):
    assert kp.replica.solve_soft(fraction, strength, symmetry=symmetry).mean_squared_error.item() == pytest.approx(
        error, abs=1e-6
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kp.Traces([[0.0], [1.0]], [1.0, 1.0]), "must rise"),
        (lambda: kp.Traces([[0.0], [1.0]], [1.0]), "one entry for each row"),
        (lambda: kp.Traces([[np.inf]], [1.0]), "infinite"),
        (lambda: kp.SoftSpins([[0.0]], noise=0), "above zero"),
        (lambda: kp.SoftSpins([[0.0]], activation="relu"), "'linear', 'tanh'"),
        (lambda: kp.infer(kp.SoftSpins([[0.0]]), [[0.1]]), "Expected Traces"),
        (lambda: kp.infer(kp.Glauber([[0.0]]), kp.Traces([[0.1]], [0.0])), "Expected Flips"),
        (lambda: kp.filter_spins(kp.SoftSpins([[0.0]], activation="tanh"), kp.Traces([[0.1]], [0.0])), "tanh"),
        (lambda: kp.replica.solve_soft(0.5, 0.6, symmetry=1), "stable only"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(kp.InputError, match=message):
        call()
