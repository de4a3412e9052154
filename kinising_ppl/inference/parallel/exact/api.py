"""The public face of the exact engine."""

from __future__ import annotations

import numpy as np
import torch

from kinising_ppl.core.checks import Numbers
from kinising_ppl.core.data.encoding import decode
from kinising_ppl.core.data.layout import Spins
from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.families import by_family
from kinising_ppl.core.seeds import stream
from kinising_ppl.inference.engines import Engine
from kinising_ppl.inference.parallel.exact import engine
from kinising_ppl.inference.parallel.exact.chain import operations, refusal
from kinising_ppl.inference.posterior import Posterior, posterior_of
from kinising_ppl.models.network import Network
from kinising_ppl.models.parallel.network import KineticIsing
from kinising_ppl.models.problem import Problem, bind, replayed_on_network


def infer(problem: Problem, *, progress: bool = False) -> Posterior:
    """`method="exact"`: the factored forward-backward algorithm."""
    magnetization, evidence = engine.marginals(problem, progress=progress)
    return posterior_of(problem, magnetization, "exact", evidence)


def _draw_paths(problem: Problem, n_samples: int, seed: int, _max_iterations: int) -> tuple[np.ndarray, bool]:
    """Forward filtering and backward sampling, whose draws are independent."""
    return engine.paths(problem, stream(seed, "paths").random((n_samples, problem.trials.n_rows))), True


ENGINE = Engine(infer, is_exact=True, operations=operations, refusal=refusal, paths=_draw_paths)


def evidence_of(problem: Problem, *, given_first_row: bool) -> torch.Tensor:
    """`log_evidence` of a problem."""
    evidence = engine.evidence(problem)
    if not given_first_row:
        evidence = evidence + torch.from_numpy(problem.first_row_log_probability())
    return problem.trials.per_trial(evidence)


@by_family
def log_evidence(
    network: KineticIsing,
    observed: SpinData,
    *,
    inputs: Inputs | None = None,
    given_first_row: bool = False,
    max_step: float | None = None,
) -> torch.Tensor:
    """The exact log P(seen entries), one value for each network and trial.

    It has first derivatives in the network's tensors and the inputs. A step costs 2 * 4^H operations, and the gradient
    about four times that. For second derivatives, use the `log_evidence` of `infer(method="reference")`.

    Args:
        network: one network or a batch.
        observed: `(time, spin)`, `(*batch, trial, time, spin)`, a list of trials or a `Recording`.
        inputs: the stimulus, if the network has input weights.
        given_first_row: condition on the first row's seen entries, which each have probability 1/2.
        max_step: for tanh soft spins, the longest step of the grid of times.

    Examples:
        >>> network = kp.KineticIsing(torch.zeros(3, 3), n_hidden=1)
        >>> round(kp.log_evidence(network, [[1, 1], [1, -1]]).exp().item(), 4)  # four fair coins
        0.0625
    """

    def bound(network: Network, observed: SpinData, inputs: Inputs | None) -> torch.Tensor:
        return evidence_of(bind(network, observed, inputs), given_first_row=given_first_row)

    return replayed_on_network(bound, network, observed, inputs)


@by_family
def filter_spins(
    network: KineticIsing, observed: SpinData, *, inputs: Inputs | None = None, times: Numbers | None = None
) -> Spins:
    """The exact magnetization of row t given rows 0 to t only, in the data's layout, at 2 * 4^H operations a step.

    For `Flips`, `times` are those at which to give it.

    Examples:
        >>> network = kp.KineticIsing([[0.0, 2.0], [0.0, 0.0]], n_hidden=1)
        >>> kp.filter_spins(network, [[1], [-1]])[0].tolist()  # only the next row tells of the hidden spin
        [1.0, 0.0]
    """
    problem = bind(network, observed, inputs)
    problem.require_precision()
    return problem.trials.restore(engine.marginals(problem, smoothed=False)[0])


@by_family
def most_likely_path(network: KineticIsing, observed: SpinData, *, inputs: Inputs | None = None) -> Spins:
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
