"""Derivatives of a fixed point by the implicit function theorem, without a tape through the iteration."""

import torch

from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import Context
from kinising_ppl.replica.step import Step, advance


def step_jacobian(step: Step) -> torch.Tensor:
    """The derivative of `advance` in the deficit and in qhat, `(..., output, input)`."""
    fraction, strength, deficit, conjugate = (part.detach().clone() for part in torch.broadcast_tensors(*step))
    state = deficit.requires_grad_(), conjugate.requires_grad_()
    outputs = advance(Step(fraction, strength, *state)).unbind(-1)
    return torch.stack(
        [torch.stack(torch.autograd.grad(out.sum(), state, retain_graph=True), -1) for out in outputs], -2
    )


class FixedPointGradient(torch.autograd.Function):
    """x = F(x, theta) gives dx = (1 - dF/dx)^-1 dF/dtheta. Returns `state`, with that gradient through `image`."""

    @staticmethod
    def forward(ctx: Context, image: torch.Tensor, state: torch.Tensor, jacobian: torch.Tensor) -> torch.Tensor:
        ctx.save_for_backward(torch.eye(jacobian.shape[-1], dtype=jacobian.dtype) - jacobian)
        return state.clone()

    @staticmethod
    def backward(ctx: Context, *upstream: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        if torch.is_grad_enabled():
            raise InputError(
                "The replica solution has first derivatives only. Take differences of them for second ones."
            )
        return torch.linalg.solve(ctx.saved_tensors[0].mT, upstream[0][..., None])[..., 0], None, None
