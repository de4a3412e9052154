"""The same answers from dynamax, Pyro's `compute_marginals`, NeMoS and SciPy."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

NEMOS_TOLERANCE = 1e-4  # loose, but it reaches the optimum to within 0.01


def dynamax_smoother(n_hidden: int, *, shared: bool, vectorised: bool) -> Callable[[Any, Any], np.ndarray]:
    """A jitted function of `(network, N, N)` couplings and `(network, time, seen)` spins.

    The model is a hidden Markov model with a transition matrix for each step. With `shared`, dynamax is handed this
    package's factorisation instead: one matrix for all steps, and the rest folded into the likelihoods.
    """
    import jax
    import jax.numpy as jnp
    from dynamax.hidden_markov_model import hmm_smoother

    jax.config.update("jax_enable_x64", True)
    states = jnp.array(list(itertools.product([-1.0, 1.0], repeat=n_hidden)))

    def log_cosh(fields: Any) -> Any:
        return jnp.logaddexp(fields, -fields).sum(-1)

    def smooth(pair: Any) -> Any:
        couplings, seen = pair
        n = seen.shape[1]
        from_seen, from_hidden = seen[:-1] @ couplings[:, :n].T, states @ couplings[:, n:].T
        fields = from_seen[:, None] + from_hidden
        likelihoods = (fields[..., :n] * seen[1:, None]).sum(-1) - log_cosh(fields[..., :n])
        if shared:
            matrices = jnp.exp(from_hidden[:, n:] @ states.T - log_cosh(from_hidden[:, n:])[:, None])
            likelihoods += log_cosh(from_hidden[:, n:]) - log_cosh(fields[..., n:])
            arrivals = jnp.pad(from_seen[:, n:] @ states.T, ((1, 0), (0, 0)))
        else:
            matrices, arrivals = jnp.exp(fields[..., n:] @ states.T - log_cosh(fields[..., n:])[..., None]), 0.0
        likelihoods = jnp.pad(likelihoods, ((0, 1), (0, 0))) + arrivals
        # Only the smoothed states are used, so the compiler drops the table over pairs.
        return hmm_smoother(jnp.full(len(states), 1 / len(states)), matrices, likelihoods).smoothed_probs @ states

    jitted = jax.jit(jax.vmap(smooth) if vectorised else lambda pairs: jax.lax.map(smooth, pairs))
    return lambda couplings, seen: np.asarray(jitted((couplings, seen)))


def pyro_marginals(network: Any, spins: torch.Tensor) -> np.ndarray:
    """With one joint site a row, which is far faster for `compute_marginals` than one site a spin."""
    import pyro
    import pyro.distributions as dist

    n = network.n_observed
    states = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=network.n_hidden)), dtype=torch.float64)

    def model() -> None:
        field = torch.zeros(network.n_spins, dtype=torch.float64)
        for t in pyro.markov(range(len(spins))):
            pyro.sample(f"seen_{t}", dist.Bernoulli(logits=2 * field[..., :n]).to_event(1), obs=(1 + spins[t, :n]) / 2)
            state = pyro.sample(
                f"{t}", dist.Categorical(logits=field[..., n:] @ states.T), infer={"enumerate": "parallel"}
            )
            field = network.couplings[:, :n] @ spins[t, :n] + states[state] @ network.couplings[:, n:].T

    marginals = pyro.infer.TraceEnum_ELBO(max_plate_nesting=0).compute_marginals(model, lambda: None)
    return torch.stack([marginal.probs @ states for marginal in marginals.values()]).numpy()


def nemos_filters(
    spikes: np.ndarray, basis: np.ndarray, penalty: float, solver: str, law: str = "Bernoulli"
) -> np.ndarray:
    """The filters `(target, source, lag)` of NeMoS's `PopulationGLM`, in this package's units.

    `spikes` is `(trial, time, unit)`, of counts. A weight on the logit of a spike is four times a coupling.
    """
    import jax
    import nemos
    from scipy.signal import fftconvolve

    jax.config.update("jax_enable_x64", True)
    n_trials, n_rows, n_units = spikes.shape
    filtered = fftconvolve(spikes[..., None], basis[None, :, None, :], axes=1)[:, : n_rows - 1]
    design = filtered.reshape(n_trials * (n_rows - 1), -1)
    scale = 4 if law == "Bernoulli" else 1
    model = nemos.glm.PopulationGLM(
        observation_model=law,
        regularizer="Ridge",
        regularizer_strength=penalty / scale**2 / len(design),
        solver_name=solver,
        solver_kwargs={"maxiter": 20_000, "tol": NEMOS_TOLERANCE},
    ).fit(design, spikes[:, 1:].reshape(-1, n_units))
    return np.einsum("sbt,lb->tsl", np.asarray(model.coef_).reshape(n_units, -1, n_units), basis) / scale


def nemos_glm_hmm(train: np.ndarray, test: np.ndarray, n_states: int, penalty: float) -> float:
    """The held-out nats a step of a Poisson GLM-HMM on the last bin, from `(trial, time, unit)` counts.

    The E-step and the M-step's loss are NeMoS's. It has no estimator around them, so SciPy's L-BFGS takes the M-steps.
    """
    import jax
    import jax.numpy as jnp
    from nemos.glm.params import GLMParams
    from nemos.glm_hmm import algorithm_configs, expectation_maximization
    from nemos.glm_hmm.params import GLMScale
    from nemos.observation_models import PoissonObservations
    from scipy.optimize import minimize

    jax.config.update("jax_enable_x64", True)
    n = train.shape[2]
    emission = algorithm_configs.prepare_estep_log_likelihood(True, PoissonObservations())
    loss = algorithm_configs.prepare_mstep_nll_objective_param(True, PoissonObservations(), jnp.exp)
    centre, scale = train.mean((0, 1)), np.sqrt(train.var((0, 1)) + penalty / train[..., 0].size)

    def design(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        is_first = np.arange(counts[:, 1:, 0].size) % (counts.shape[1] - 1) == 0
        return (counts[:, :-1].reshape(-1, n) - centre) / scale, counts[:, 1:].reshape(-1, n), is_first

    def weights(flat: Any) -> Any:
        return GLMParams(flat[n * n_states :].reshape(n, n, n_states), flat[: n * n_states].reshape(n, n_states))

    def e_step(counts: np.ndarray) -> Any:
        x, y, is_first = design(counts)
        chain, scales = (np.log(first), np.log(moves)), GLMScale(jnp.zeros((n, n_states)))
        return expectation_maximization.forward_backward(
            x, y, *chain, weights(flat), scales, jnp.exp, emission, is_first
        )

    @jax.jit
    @jax.value_and_grad
    def objective(flat: Any, x: Any, y: Any, chances: Any) -> Any:
        return (
            loss(weights(flat), x, y, chances) + penalty / 2 * ((weights(flat).coef / scale[:, None, None]) ** 2).sum()
        )

    levels = np.linspace(-0.5, 0.5, n_states) + 0.1 * np.random.default_rng(0).standard_normal((n, n_states))
    flat = np.append(np.log(centre + 1e-4)[:, None] + levels, np.zeros(n * n * n_states))
    first, moves = np.full(n_states, 1 / n_states), 0.9 * np.eye(n_states) + 0.1 / n_states
    x, y, is_first = design(train)
    last = -np.inf
    for _ in range(200):
        log_chances, log_pairs, evidence = e_step(train)[:3]
        if evidence - last < 1e-4 * len(x):
            break
        last, chances, pairs = evidence, np.exp(log_chances), np.exp(log_pairs) + 1e-6
        first, moves = (chances[is_first] + 1e-6).mean(0), pairs / pairs.sum(1, keepdims=True)
        flat = minimize(objective, flat, (x, y, chances), "L-BFGS-B", jac=True, options={"maxiter": 15}).x
    return float(e_step(test)[2]) / test[:, 1:, 0].size


def pynapple_positions(
    trains: dict[int, np.ndarray],
    position: tuple[np.ndarray, np.ndarray],
    train: np.ndarray,
    test: np.ndarray,
    width: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The times and estimates of pynapple's Bayesian decoder in windows of that width. Trials are `(start, stop)`."""
    import pynapple as nap

    units = nap.TsGroup({unit: nap.Ts(times) for unit, times in trains.items()})
    place = nap.TsdFrame(position[0], position[1].astype(float))
    curves = nap.compute_tuning_curves(units, place, bins=20, epochs=nap.IntervalSet(train))
    estimate, _ = nap.decode_bayes(curves, units, nap.IntervalSet(test), width, uniform_prior=False)
    return estimate.t, estimate.values


def scipy_glauber(network: Any, flips: Any, times: np.ndarray) -> np.ndarray:
    """The hidden spins' means by the same recursion, with SciPy's `expm_multiply` on a sparse generator."""
    from scipy import sparse
    from scipy.sparse.linalg import expm_multiply
    from scipy.special import expit

    n, n_hidden = network.n_observed, network.n_hidden
    couplings = network.couplings.numpy()
    index = np.arange(2**n_hidden)
    states = 2.0 * (index[:, None] >> np.arange(n_hidden) & 1) - 1
    columns = np.column_stack([index[:, None] ^ 1 << np.arange(n_hidden), index]).ravel()
    row_starts = np.arange(0, len(columns) + 1, n_hidden + 1)
    from_hidden = states @ couplings[:, n:].T
    seen = flips.first_state.numpy()[:n].copy()
    stops = [(time, spin) for time, spin in zip(flips.times.tolist(), flips.flipped.tolist(), strict=True) if spin < n]
    alphas = [np.full(len(index), 1 / len(index))]
    pieces = []
    now = 0.0
    for time, spin in sorted(stops + [(time, -1) for time in times]):
        spins = np.column_stack([np.tile(seen, (len(index), 1)), states])
        rates = expit(-2 * spins * (couplings[:, :n] @ seen + from_hidden))
        entries = (time - now) * np.column_stack([rates[:, n:], -rates.sum(1)]).ravel()
        pieces.append((sparse.csr_array((entries, columns, row_starts)), rates[:, spin] if spin >= 0 else None))
        alpha = expm_multiply(pieces[-1][0].T, alphas[-1]) * (rates[:, spin] if spin >= 0 else 1)
        alphas.append(alpha / alpha.sum())
        if spin >= 0:
            seen[spin] *= -1
        now = time
    beta = np.ones(len(index))
    means = []
    for alpha, (generator, flip) in zip(alphas[:0:-1], pieces[::-1], strict=True):
        if flip is None:
            means.append(alpha * beta @ states / (alpha @ beta))
        beta = expm_multiply(generator, beta if flip is None else beta * flip)
        beta /= beta.sum()
    return np.array(means[::-1])


def dynamax_soft(network: Any, step: float, *, reduced: bool) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """A jitted `lgssm_smoother` from `(time, seen)` values to the hidden means and variances, on all rows but the last.

    The state is the hidden spins alone. The next seen row is its emission, and the part of the hidden noise which that
    reveals goes into the inputs. With `reduced`, each emission is first projected onto its H informative directions.
    """
    import jax
    from dynamax.linear_gaussian_ssm import lgssm_smoother
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
    from scipy.linalg import expm, solve_continuous_lyapunov

    jax.config.update("jax_enable_x64", True)
    n, n_hidden = network.n_observed, network.n_hidden
    drift = network.drift.numpy()
    stationary = solve_continuous_lyapunov(drift, -np.eye(len(drift)))
    propagator = expm(step * drift)
    noise = stationary - propagator @ stationary @ propagator.T
    revealed, at_the_start = (np.linalg.solve(matrix[:n, :n], matrix[:n, n:]).T for matrix in (noise, stationary))
    dynamics = propagator[n:] - revealed @ propagator[:n]
    projection = np.linalg.inv(np.linalg.cholesky(noise[:n, :n]))
    if reduced:
        projection = np.linalg.qr(projection @ propagator[:n, n:])[0].T @ projection

    def smooth(seen: Any) -> tuple[Any, Any]:
        parameters = make_lgssm_params(
            initial_mean=at_the_start @ seen[0],
            initial_cov=stationary[n:, n:] - at_the_start @ stationary[:n, n:],
            dynamics_weights=dynamics[:, n:],
            dynamics_cov=noise[n:, n:] - revealed @ noise[:n, n:],
            dynamics_input_weights=np.eye(n_hidden),
            emissions_weights=projection @ propagator[:n, n:],
            emissions_cov=np.eye(len(projection)),
            emissions_input_weights=np.zeros((len(projection), n_hidden)),
        )
        emissions = (seen[1:] - seen[:-1] @ propagator[:n, :n].T) @ projection.T
        inputs = seen[:-1] @ dynamics[:, :n].T + seen[1:] @ revealed.T
        found = lgssm_smoother(parameters, emissions, jax.numpy.roll(inputs, 1, axis=0))  # input t drives state t
        return found.smoothed_means, found.smoothed_covariances.diagonal(axis1=1, axis2=2)

    jitted = jax.jit(smooth)
    return lambda seen: tuple(map(np.asarray, jitted(seen)))
