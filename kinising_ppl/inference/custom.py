"""A user's own function as an engine."""

import inspect
from collections.abc import Callable, Mapping

import numpy as np

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import child_seed
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.problem import Problem, bind


def name_of(method: str | Callable[..., object]) -> str:
    """What a result calls the method. A user's function never passes for a built-in engine."""
    if isinstance(method, str):
        return method
    function = getattr(method, "func", method)
    return f"{getattr(function, '__name__', type(function).__name__)}()"


def infer(problem: Problem, function: Callable[..., object], seed: int, options: Mapping[str, object]) -> Posterior:
    """Call `function(network, observed)` for one network at a time, and check what it returns."""
    trials = problem.trials
    parameters = inspect.signature(function).parameters
    if trials.inputs is not None and "inputs" not in parameters:
        raise InputError(f"The data has inputs, but {name_of(function)} has no argument named inputs. Add one.")
    magnetization = np.empty(trials.values.shape)
    converged = True
    for index, rows in enumerate(problem.rows_by_network()):
        own = trials.take(np.flatnonzero(problem.network_of_trial == index)) if problem.network.batch_shape else trials
        network = problem.single(index)
        offered = {"inputs": own.given_inputs(), "seed": child_seed(seed, "method", index) if index else seed}
        answer = function(network, own.spins(), **{k: v for k, v in offered.items() if k in parameters}, **options)
        if isinstance(answer, Posterior):
            converged &= answer.converged
            answer = answer.magnetization
        magnetization[rows] = bind(network, own).magnetization_rows(f"The result of {name_of(function)}", answer)
    used = seed if "seed" in parameters else None
    return posterior_of(problem, magnetization, name_of(function), approximate=True, converged=converged, seed=used)
