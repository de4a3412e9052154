"""How the package behaves under torch's transforms: `torch.jit.trace`, forward-mode derivatives and `torch.func`.

A trace records torch operations alone. Whatever NumPy or compiled code computes would be frozen into it as a constant,
and a tangent would be lost there. So such code either runs inside `replayed`, or calls `refuse_transforms`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch.autograd import forward_ad

from kinising_ppl.core.errors import InputError

Context: TypeAlias = Any  # what torch hands an autograd function to keep anything on, between its two passes


@contextmanager
def untraced() -> Iterator[None]:
    """Pause a trace, for checks and shapes that the traced result does not depend on."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


def to_numpy(tensor: torch.Tensor) -> np.ndarray:
    """The tensor's numbers, without their gradient."""
    try:
        with untraced() if torch.jit.is_tracing() else nullcontext():
            return tensor.detach().cpu().numpy()
    except RuntimeError:
        if not torch._C._are_functorch_transforms_active():
            raise
        raise InputError(
            "torch.func (grad, vmap, jacrev, jvp and the like) cannot look inside this package. "
            "Use torch.autograd.grad for derivatives, and a batch of networks in place of vmap."
        ) from None


def refuse_transforms(job: str, *tensors: torch.Tensor) -> None:
    """Refuse a trace, which would freeze the job's result, and a tangent, which the job would drop."""
    if torch.jit.is_tracing():
        raise InputError(
            f"torch.jit.trace would freeze the result of {job}. Compute it outside the traced model, "
            "or run without the JIT. log_evidence, HiddenKineticIsing and the Pyro program can be traced."
        )
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise InputError(f"Forward-mode derivatives do not pass through {job}. Use torch.autograd.grad.")


class _FirstDerivativesOnly(torch.autograd.Function):
    @staticmethod
    def forward(_ctx: Context, value: torch.Tensor) -> torch.Tensor:
        return value.clone()

    @staticmethod
    def backward(_ctx: Context, *upstream: torch.Tensor) -> torch.Tensor:
        if torch.is_grad_enabled():
            raise InputError("This evidence has first derivatives only. For second ones, take differences of those.")
        return upstream[0]


def with_first_derivatives_only(value: torch.Tensor) -> torch.Tensor:
    """Refuse `create_graph=True`, where the second derivatives would lack some of their terms."""
    return _FirstDerivativesOnly.apply(value)


class _Replayed(torch.autograd.Function):
    """A trace keeps this as one operation, which calls back into Python each time that the trace runs."""

    @staticmethod
    def forward(ctx: Context, function: Callable[..., torch.Tensor], *tensors: torch.Tensor) -> torch.Tensor:
        with untraced(), torch.enable_grad():
            ctx.leaves = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in tensors]
            ctx.result = function(*ctx.leaves)
            result = ctx.result.detach()
        return result.clone()

    @staticmethod
    def backward(ctx: Context, *upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError("A traced model has first derivatives only. For second ones, run it without the JIT.")
        wanted = [leaf for leaf in ctx.leaves if leaf.requires_grad and ctx.result.requires_grad]
        found = (
            torch.autograd.grad(ctx.result, wanted, upstream, retain_graph=True, allow_unused=True) if wanted else ()
        )
        gradients = dict(zip(wanted, found, strict=True))
        return None, *(gradients.get(leaf) for leaf in ctx.leaves)


class _Callback(partial[torch.Tensor]):
    """`torch.jit.trace` checks a trace by comparing its text with a second one's, so that must hold no address."""

    def __repr__(self) -> str:
        return "callback"


def _map_tensors(function: Callable[[torch.Tensor], object], value: object) -> object:
    """Apply a function to each tensor in nested lists, tuples and dicts."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return [_map_tensors(function, item) for item in value]
    if isinstance(value, dict):
        return {key: _map_tensors(function, item) for key, item in value.items()}
    return value


def replayed(function: Callable[..., torch.Tensor], *arguments: object) -> torch.Tensor:
    """`function(*arguments)`, which a trace will call again with the new values of the tensors among the arguments."""
    if not torch.jit.is_tracing():
        return function(*arguments)
    tensors: list[torch.Tensor] = []
    _map_tensors(tensors.append, arguments)

    def with_new_values(*values: torch.Tensor) -> torch.Tensor:
        remaining = iter(values)
        return function(*(_map_tensors(lambda _: next(remaining), argument) for argument in arguments))

    return _Replayed.apply(_Callback(with_new_values), *tensors)
