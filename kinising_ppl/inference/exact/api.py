"""The public face of the exact engine."""

from typing import Any

import torch

from kinising_ppl.core.trials import Spins, decode
from kinising_ppl.inference.exact import engine
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.network import KineticIsing
from kinising_ppl.models.problem import Problem, bind, replayed_on_network


def infer(problem: Problem, *, progress: bool = False) -> Posterior:
    """`method="exact"`: the factored forward-backward algorithm."""
    magnetization, evidence = engine.marginals(problem, progress=progress)
    return posterior_of(problem, magnetization, "exact", evidence)


def log_evidence(
    network: KineticIsing, observed: Any, *, inputs: Any = None, given_first_row: bool = False
) -> torch.Tensor:
    """The exact log P(seen entries), one value for each network and trial.

    It has first derivatives in the network's tensors and the inputs. A step costs 2 * 4^H operations, and the gradient
    about four times that.

    Args:
        network: one network or a batch.
        observed: `(time, spin)`, `(*batch, trial, time, spin)`, a list of trials or a `Recording`.
        inputs: the stimulus, if the network has input weights.
        given_first_row: condition on the first row's seen entries, which each have probability 1/2.

    Examples:
        >>> network = kp.KineticIsing(torch.zeros(3, 3), n_hidden=1)
        >>> round(kp.log_evidence(network, [[1, 1], [1, -1]]).exp().item(), 4)  # four fair coins
        0.0625
    """

    def evidence_of(network: KineticIsing, observed: Any, inputs: Any) -> torch.Tensor:
        problem = bind(network, observed, inputs)
        evidence = engine.evidence(problem)
        if not given_first_row:
            evidence = evidence + torch.from_numpy(engine.first_row_log_probability(problem))
        return problem.trials.per_trial(evidence)

    return replayed_on_network(evidence_of, network, observed, inputs)


def filter_spins(network: KineticIsing, observed: Any, *, inputs: Any = None) -> Spins:
    """The exact magnetization of row t given rows 0 to t only, in the data's layout, at 2 * 4^H operations a step.

    Examples:
        >>> network = kp.KineticIsing([[0.0, 2.0], [0.0, 0.0]], n_hidden=1)
        >>> kp.filter_spins(network, [[1], [-1]])[0].tolist()  # only the next row tells of the hidden spin
        [1.0, 0.0]
    """
    problem = bind(network, observed, inputs)
    problem.require_precision()
    return problem.trials.restore(engine.marginals(problem, smoothed=False)[0])


def most_likely_path(network: KineticIsing, observed: Any, *, inputs: Any = None) -> Spins:
    """The jointly most probable spins (Viterbi), in the data's layout, at a few times 4^H operations a step.

    Entry by entry it makes more errors than `Posterior.prediction`.

    Examples:
        >>> network = kp.KineticIsing([[0.0, 2.0], [0.0, 1.0]], n_hidden=1)
        >>> kp.most_likely_path(network, [[1], [-1]]).tolist()
        [[1.0, -1.0], [-1.0, -1.0]]
    """
    problem = bind(network, observed, inputs)
    problem.require_precision()
    problem.require_floats(1, "The path")
    return problem.trials.restore(decode(engine.paths(problem, None)[0]))
