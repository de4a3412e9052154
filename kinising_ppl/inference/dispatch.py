"""`infer`: one entry to every engine."""

import importlib
import inspect
from collections.abc import Callable, Collection
from typing import Any

from kinising_ppl.core.checks import check_options, one_of
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.seeds import resolve_seed
from kinising_ppl.inference import custom
from kinising_ppl.inference.posterior import Posterior
from kinising_ppl.models.network import KineticIsing
from kinising_ppl.models.problem import bind

Method = str | Callable[..., Any]

# Each module has `infer(problem, *, options) -> Posterior`, and is given `seed` if it names it.
ENGINES = {"auto": "auto", "exact": "exact.api", "enum": "enum", "cavity": "cavity", "gibbs": "gibbs.api"}


def _engine(method: str) -> Any:
    return importlib.import_module(f"kinising_ppl.inference.{ENGINES[one_of('method', method, ENGINES)]}").infer


def check_method(method: Method, options: Collection[str] = (), arguments: Collection[str] = ()) -> None:
    """Refuse what is neither an engine's name nor a function, and options that it does not take.

    `arguments` are those of the caller, among which a misspelt name is looked for too.
    """
    parameters = list(inspect.signature(method if callable(method) else _engine(method)).parameters.values())
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    known = [p.name for p in parameters[2 if callable(method) else 1 :] if p.name not in ("seed", "inputs")]
    owner = f"The method {custom.name_of(method)!r}"
    for name in options:
        if name not in known and not callable(method):
            takers = [repr(other) for other in ENGINES if name in inspect.signature(_engine(other)).parameters]
            if takers and name not in ("seed", "problem"):
                raise InputError(f"{owner} has no option {name}. Pass method={' or method='.join(takers)} with it.")
    if "inputs" in options:
        raise InputError("The random networks of an ensemble have no inputs, so leave inputs= out.")
    check_options(owner, options, list(dict.fromkeys([*known, *arguments])))


def infer(
    network: KineticIsing,
    observed: Any,
    *,
    method: Method = "auto",
    inputs: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Posterior:
    """The posterior of the unseen spins, given the network.

    | `method` | Cost of a row, with H unseen of N | Options |
    |---|---|---|
    | `"auto"` | that of `"exact"`, `"cavity"` or `"gibbs"`; `reason` says which and why | |
    | `"exact"` | 4 * 4^H | |
    | `"enum"` | the same order, through Pyro; far slower | |
    | `"cavity"` | 8 N H a sweep | `initial`, `damping`, `tolerance`, `max_iterations` |
    | `"gibbs"` | 6 N H a sweep and chain | `initial`, `n_chains`, `tolerance`, `max_iterations` |

    Args:
        network: one network or a batch.
        observed: `(time, spin)`, `(*batch, trial, time, spin)`, a list of trials or a `Recording`. NaN is unseen.
        method: a name from the table, or a function `(network, observed) -> magnetization`. The function is called
            for one network at a time, and is given `inputs` and `seed` if it names them.
        inputs: the stimulus, if the network has input weights.
        seed: for engines that draw; fresh by default.
        progress: show a bar on a terminal or in a notebook. A function is given it if it takes it.
        **options: passed to the engine. `initial` is a magnetization in the data's layout.

    Examples:
        >>> network = kp.KineticIsing.random(12, n_hidden=3, seed=0)
        >>> posterior = kp.infer(network, network.simulate(20, seed=0))
        >>> posterior.method, posterior.magnetization.shape
        ('exact', torch.Size([21, 12]))
    """
    check_method(method, options, ("method", "inputs", "seed", "progress"))
    problem = bind(network, observed, inputs)
    problem.require_precision()
    seed = resolve_seed(seed)
    function = method if callable(method) else _engine(method)
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if progress is not None and ("progress" in parameters or takes_any):
        options["progress"] = progress
    if callable(method):
        return custom.infer(problem, method, seed, options)
    if "seed" in parameters:
        options["seed"] = seed
    return function(problem, **options)
