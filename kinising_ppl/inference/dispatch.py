"""`infer`: one entry to every engine."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, cast

from kinising_ppl.core.checks import Numbers, check_options
from kinising_ppl.core.data.any_family import AnyData
from kinising_ppl.core.data.trials import Inputs, SpinData
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.families import by_family
from kinising_ppl.core.seeds import resolve_seed
from kinising_ppl.inference import custom
from kinising_ppl.inference.engines import ENGINES, engine_named
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.models.network import Network
from kinising_ppl.models.problem import bind

Method = str | Callable[..., Numbers | Sequence[Numbers] | Posterior]
MethodOptions = dict[str, Any]  # they may be those of a user's own function


def _takes_any_keyword(function: Callable[..., object]) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in inspect.signature(function).parameters.values())


def check_method(method: Method, options: Collection[str] = (), arguments: Collection[str] = ()) -> None:
    """Refuse what is neither an engine's name nor a function, and options that it does not take.

    `arguments` are those of the caller, among which a misspelt name is looked for too.
    """
    function = method if callable(method) else engine_named(method).infer
    if _takes_any_keyword(function):
        return
    n_positional = 2 if callable(method) else 1
    known = [name for name in list(inspect.signature(function).parameters)[n_positional:] if name != "seed"]
    owner = f"The method {custom.name_of(method)!r}"
    for name in options:
        if name not in known and not callable(method):
            takers = [f"method={other!r}" for other in ENGINES if name in engine_named(other).options]
            if takers:
                raise InputError(f"{owner} has no option {name}. Pass {' or '.join(takers)} with it.")
    if "inputs" in options:
        raise InputError("The random networks of an ensemble have no inputs, so leave inputs= out.")
    check_options(owner, options, list(dict.fromkeys([*known, *arguments])))


@by_family
def infer(
    network: Network,
    observed: AnyData,
    *,
    method: Method = "auto",
    inputs: Inputs | None = None,
    times: Numbers | None = None,
    max_step: float | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    **options: object,
) -> Posterior:
    """The posterior of the unseen spins, given the network.

    | `method` | Cost of a row, with H unseen of N | Options |
    |---|---|---|
    | `"auto"` | that of `"exact"`, `"cavity"` or `"gibbs"`; `reason` says which and why | |
    | `"exact"` | 4 * 4^H | |
    | `"reference"` | the same order, in plain torch; slower, but with derivatives of any order | |
    | `"enum"` | the same order, through Pyro; far slower | |
    | `"cavity"` | 8 N H a sweep | `initial`, `damping`, `tolerance`, `max_iterations` |
    | `"gibbs"` | 6 N H a sweep and chain | `initial`, `n_chains`, `tolerance`, `max_iterations` |

    Args:
        network: one network or a batch.
        observed: `(time, spin)`, `(*batch, trial, time, spin)`, a list of trials or a `Recording`. NaN is unseen.
        method: a name from the table, or a function `(network, observed) -> magnetization`. The function is called
            for one network at a time, and is given `inputs` and `seed` if it names them.
        inputs: the stimulus, if the network has input weights.
        times: for `Flips`, those at which to give the magnetization.
        max_step: for tanh soft spins, the longest step of the grid of times.
        seed: for engines that draw; fresh by default.
        progress: show a bar on a terminal or in a notebook. A function is given it if it takes it.
        **options: passed to the engine. `initial` is a magnetization in the data's layout.

    Examples:
        >>> network = kp.KineticIsing.random(12, n_hidden=3, seed=0)
        >>> posterior = kp.infer(network, network.simulate(20, seed=0))
        >>> posterior.method, posterior.magnetization.shape
        ('exact', torch.Size([21, 12]))
    """
    options |= {name: value for name, value in (("times", times), ("max_step", max_step)) if value is not None}
    check_method(method, options, ("method", "inputs", "seed", "progress"))
    problem = bind(network, cast(SpinData, observed), inputs)
    problem.require_precision()
    seed = resolve_seed(seed)
    function = method if callable(method) else engine_named(method).infer
    parameters = inspect.signature(function).parameters
    if progress is not None and ("progress" in parameters or _takes_any_keyword(function)):
        options["progress"] = progress
    if callable(method):
        return custom.infer(problem, method, seed, options)
    if "seed" in parameters:
        options["seed"] = seed
    return engine_named(method).infer(problem, **options)
