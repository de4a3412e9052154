"""`method="auto"`: exact while that is cheap, then the cavity method where it can be trusted, then Gibbs."""

from dataclasses import replace

from kinising_ppl.inference.engines import engine_named, exact_is_cheap
from kinising_ppl.inference.parallel import cavity
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.models.problem import Problem


def infer(problem: Problem, *, seed: int, progress: bool = False) -> Posterior:
    """Choose an engine, and say why in the result."""
    exact = engine_named("exact")
    count = exact.operations(problem)
    cost = f"{count:.1e} operations" if count < 1e100 else "over 1e+100 operations"
    if exact_is_cheap(problem):
        return replace(exact.infer(problem, progress=progress), reason=f"Exact inference is cheap: {cost}.")
    too_costly = f"Exact inference would take {cost}"
    doubt = cavity.doubt_of_couplings(problem)
    if doubt is None:
        solution = cavity.solve(problem, progress=progress)
        doubt = cavity.doubt(problem, solution.messages.magnetization) if solution.converged else "it did not converge"
        if doubt is None:
            reason = f"{too_costly}, and the couplings are weak and independent enough."
            return cavity.as_posterior(problem, solution, reason)
    sampled = engine_named("gibbs").infer(problem, seed=seed, progress=progress)
    return replace(sampled, reason=f"{too_costly}, and the cavity method is not trusted: {doubt}.")
