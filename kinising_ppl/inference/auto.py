"""`method="auto"`: exact while that is cheap, then the cavity method where it can be trusted, then Gibbs."""

from dataclasses import replace

import numpy as np

from kinising_ppl.inference import cavity
from kinising_ppl.inference.exact import api as exact
from kinising_ppl.inference.exact.chain import operations, refusal
from kinising_ppl.inference.gibbs import api as gibbs
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.models.problem import Problem

_ALWAYS_CHEAP = 1e11  # operations: a few seconds
_GIBBS_OPERATIONS = 1e5  # for each unseen entry and spin, over a typical run


def exact_is_cheap(problem: Problem) -> bool:
    """Whether exact inference takes a few seconds at most, or less than sampling would."""
    values = problem.trials.values
    sampling = _GIBBS_OPERATIONS * values.shape[1] * (values.size - np.count_nonzero(values))
    return operations(problem) <= max(_ALWAYS_CHEAP, sampling) and refusal(problem) is None


def infer(problem: Problem, *, seed: int, progress: bool = False) -> Posterior:
    """Choose an engine, and say why in the result."""
    count = operations(problem)
    cost = f"{count:.1e} operations" if count < 1e100 else "over 1e+100 operations"
    if exact_is_cheap(problem):
        return replace(exact.infer(problem, progress=progress), reason=f"Exact inference is cheap: {cost}.")
    dear = f"Exact inference would take {cost}"
    # With every unseen entry taken as certain the lumpiness is zero, so this tests the echo before any sweep is made.
    why = cavity.doubt(problem, problem.couplings.new_ones(()).expand(problem.trials.values.shape))
    if why is None:
        solution = cavity.solve(problem, progress=progress)
        why = cavity.doubt(problem, solution.messages.magnetization) if solution.converged else "it did not converge"
        if why is None:
            return cavity.as_posterior(problem, solution, f"{dear}, and the couplings are weak and independent enough.")
    return replace(
        gibbs.infer(problem, seed=seed, progress=progress),
        reason=f"{dear}, and the cavity method is not trusted: {why}.",
    )
