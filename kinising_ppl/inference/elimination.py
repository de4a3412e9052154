"""`TraceEnum_ELBO` with a fixed order of elimination, which makes its cost linear in the length of a program.

This is variable elimination over plated factor graphs (Obermeyer and others, 2019), as Pyro implements it, with two
changes. Pyro searches for an order of summation, in time quadratic in the number of sites; here the sites are summed
from last to first. Pyro multiplies in linear space, where strong couplings underflow unnoticed; here all is in logs.

A factor is one of Pyro's packed tensors: its attribute `_pyro_dims` has one symbol for each axis.
"""

import functools
import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable

import torch
from pyro.infer import TraceEnum_ELBO
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing

from kinising_ppl.core.checks import require_memory

IMPOSSIBLE = -1e30  # stands in for log 0, whose gradient would be NaN


def _axes(factor: torch.Tensor) -> str:
    return factor._pyro_dims  # type: ignore[attr-defined]


def _factor(table: torch.Tensor, axes: str) -> torch.Tensor:
    table._pyro_dims = axes  # type: ignore[attr-defined]
    return table


class _LastToFirst(LogRing):
    """Sums out the symbol of highest rank first. A symbol's rank is the position of its site in the program."""

    def __init__(self, rank: dict[str, int]) -> None:
        super().__init__()
        self.rank = rank

    def _latest_first(self, symbols: set[str]) -> list[str]:
        return sorted(symbols, key=lambda symbol: (self.rank.get(symbol, -1), symbol), reverse=True)

    def _multiply(self, factors: list[torch.Tensor]) -> torch.Tensor:
        """The product, in log space. The latest site's axis comes first, so that sums run over whole blocks."""
        sizes = {axis: size for factor in factors for axis, size in zip(_axes(factor), factor.shape, strict=True)}
        n_bytes = 24.0 * math.prod(sizes.values())
        require_memory(n_bytes, "One step of the enumeration", "Let each site depend on fewer enumerated ones.")
        axes = "".join(self._latest_first(set(sizes)))
        aligned = []
        for factor in sorted(factors, key=torch.numel):
            own = _axes(factor)
            in_order = factor.permute([own.index(axis) for axis in axes if axis in own]).contiguous()
            aligned.append(in_order.view([sizes[axis] if axis in own else 1 for axis in axes]))
        return _factor(functools.reduce(torch.add, aligned), axes)

    def sumproduct(self, terms: list[torch.Tensor], dims: set[str]) -> torch.Tensor:
        """Multiply the terms, and sum over the axes `dims`."""
        waiting: dict[str | None, list[torch.Tensor]] = defaultdict(list)

        def wait_for_latest_site(factor: torch.Tensor) -> None:
            to_be_summed = self._latest_first(dims.intersection(_axes(factor)))
            waiting[to_be_summed[0] if to_be_summed else None].append(factor)

        for term in terms:
            wait_for_latest_site(term)
        offset = 0.0
        for symbol in self._latest_first(dims):
            joint = self._multiply(waiting.pop(symbol))
            message = joint.logsumexp(_axes(joint).index(symbol))
            largest = message.max().item()  # taken out, so that rounding does not grow with the length
            offset += largest
            wait_for_latest_site(_factor(message - largest, _axes(joint).replace(symbol, "")))
        total = self._multiply(waiting[None])
        return _factor(total + offset, _axes(total))


class OrderedTraceEnum(TraceEnum_ELBO):
    """For a model whose latent sites are all enumerated, and an empty guide. It sums in float64."""

    def differentiable_loss(
        self, model: Callable[..., object], guide: Callable[..., object], *args: object, **kwargs: object
    ) -> torch.Tensor:
        """Minus the log evidence."""
        trace, _ = next(self._get_traces(model, guide, args, kwargs))
        factors: OrderedDict[frozenset[str], list[torch.Tensor]] = OrderedDict()
        rank: dict[str, int] = {}  # Pyro's symbols run a to z and then A to Z, so their own order is not the sites'
        for site in trace.nodes.values():
            if site["type"] != "sample":
                continue
            plates = frozenset(trace.plate_to_symbol[f.name] for f in site["cond_indep_stack"] if f.vectorized)
            log_prob = site["packed"]["log_prob"]
            table = log_prob.to(torch.float64)
            if table.min() < IMPOSSIBLE:
                table = table.clamp(min=IMPOSSIBLE)
            factors.setdefault(plates, []).append(_factor(table, _axes(log_prob)))
            for symbol in _axes(log_prob):
                if symbol not in plates:
                    rank.setdefault(symbol, len(rank))
        contracted = contract_tensor_tree(factors, set(rank), ring=_LastToFirst(rank))
        totals = (term.sum() for terms in contracted.values() for term in terms)
        return -sum(totals, torch.zeros((), dtype=torch.float64))
