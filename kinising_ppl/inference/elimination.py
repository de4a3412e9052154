"""`TraceEnum_ELBO` with a fixed order of elimination, which makes its cost linear in the length of a program.

Pyro asks opt_einsum for an order, and that search is quadratic in the number of sites. Pyro also multiplies in linear
space, where strong couplings underflow without a trace. Here the sites are summed from last to first, in log space.
"""

import functools
import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from typing import Any

import torch
from pyro.infer import TraceEnum_ELBO
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing

from kinising_ppl.core.checks import require_memory

IMPOSSIBLE = -1e30  # stands in for log 0, whose gradient would be NaN


def _with_dims(tensor: torch.Tensor, dims: str) -> Any:
    tensor._pyro_dims = dims  # type: ignore[attr-defined]
    return tensor


def _add(terms: list[Any]) -> Any:
    """Multiply packed factors in log space. The latest site's axis comes first, so sums run over whole blocks."""
    sizes = {dim: size for term in terms for dim, size in zip(term._pyro_dims, term.shape, strict=True)}
    require_memory(24.0 * math.prod(sizes.values()), "One step of the enumeration", "Enumerate fewer sites at a time.")
    dims, aligned = "".join(sorted(sizes, reverse=True)), []
    for term in sorted(terms, key=torch.numel):
        own = term._pyro_dims
        in_order = term.permute([own.index(dim) for dim in dims if dim in own]).contiguous()
        aligned.append(in_order.view([sizes[dim] if dim in own else 1 for dim in dims]))
    return _with_dims(functools.reduce(torch.add, aligned), dims)


class _LastToFirst(LogRing):
    def sumproduct(self, terms: list[Any], dims: set[str]) -> Any:
        # Pyro hands out symbols in the order of the sites. Each factor waits for the latest site that it depends on.
        waiting, offset = defaultdict(list), 0.0
        for term in terms:
            waiting[max(dims.intersection(term._pyro_dims), default="")].append(term)
        for dim in sorted(dims, reverse=True):
            joint = _add(waiting.pop(dim))
            message = joint.logsumexp(joint._pyro_dims.index(dim))
            largest = message.max().item()  # taken out, so that rounding does not grow with the length
            offset, left = offset + largest, joint._pyro_dims.replace(dim, "")
            waiting[max(dims.intersection(left), default="")].append(_with_dims(message - largest, left))
        total = _add(waiting[""])
        return _with_dims(total + offset, total._pyro_dims)


class OrderedTraceEnum(TraceEnum_ELBO):
    """For a model whose latent sites are all enumerated, and an empty guide. It sums in float64."""

    def differentiable_loss(
        self, model: Callable[..., Any], guide: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Any:
        """Minus the log evidence."""
        trace, _ = next(self._get_traces(model, guide, args, kwargs))
        factors: OrderedDict[frozenset[str], list[Any]] = OrderedDict()
        enumerated: set[str] = set()
        for site in trace.nodes.values():
            if site["type"] == "sample":
                plates = frozenset(trace.plate_to_symbol[f.name] for f in site["cond_indep_stack"] if f.vectorized)
                log_prob = site["packed"]["log_prob"]
                factor = _with_dims(log_prob.to(torch.float64).clamp(min=IMPOSSIBLE), log_prob._pyro_dims)
                factors.setdefault(plates, []).append(factor)
                enumerated |= set(log_prob._pyro_dims) - plates
        contracted = contract_tensor_tree(factors, enumerated, ring=_LastToFirst())
        return -sum(
            (term.sum() for terms in contracted.values() for term in terms), torch.zeros((), dtype=torch.float64)
        )
