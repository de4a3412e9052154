"""The same answers from dynamax, from Pyro's `compute_marginals` and from NeMoS."""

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


def nemos_filters(spikes: np.ndarray, basis: np.ndarray, penalty: float, solver: str) -> np.ndarray:
    """The filters `(target, source, lag)` of NeMoS's Bernoulli `PopulationGLM`, in this package's units.

    `spikes` is `(trial, time, unit)`, of 0 and 1. A weight on the logit of a spike is four times a coupling.
    """
    import jax
    import nemos
    from scipy.signal import fftconvolve

    jax.config.update("jax_enable_x64", True)
    n_trials, n_rows, n_units = spikes.shape
    filtered = fftconvolve(spikes[..., None], basis[None, :, None, :], axes=1)[:, : n_rows - 1]
    design = filtered.reshape(n_trials * (n_rows - 1), -1)
    model = nemos.glm.PopulationGLM(
        observation_model="Bernoulli",
        regularizer="Ridge",
        regularizer_strength=penalty / 16 / len(design),
        solver_name=solver,
        solver_kwargs={"maxiter": 20_000, "tol": NEMOS_TOLERANCE},
    ).fit(design, spikes[:, 1:].reshape(-1, n_units))
    return np.einsum("sbt,lb->tsl", np.asarray(model.coef_).reshape(n_units, -1, n_units), basis) / 4
