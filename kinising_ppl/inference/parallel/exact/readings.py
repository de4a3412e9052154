"""A chain whose spins are all hidden, with any likelihood of each row's reading given its state.

It is the exact engine with one more factor in each step. Every chain gets a last row without a reading, so that each
row with one has a step to join.
"""

from typing import NamedTuple

import numpy as np
import torch

from kinising_ppl.core.data.encoding import all_unseen
from kinising_ppl.core.data.layout import Layout
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import Context, refuse_transforms, to_numpy
from kinising_ppl.inference.parallel.exact import engine
from kinising_ppl.inference.parallel.exact.chain import Chain
from kinising_ppl.inference.parallel.exact.schedule import TrialGroup, run

_NEGLIGIBLE = 40.0  # nats; a path that is so much less likely than another changes no digit


class ReadChains(NamedTuple):
    """Chains of one length. `log_readings` is at most 0, and `offsets` is what each one's evidence lost by that."""

    chain: Chain
    starts: np.ndarray
    log_readings: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, couplings: torch.Tensor, drive: torch.Tensor, table: torch.Tensor) -> "ReadChains":
        """From couplings `(chain, H, H)`, a drive `(chain, time - 1, H)` and log likelihoods `(chain, time, 2^H)`."""
        refuse_transforms("SpinChain", couplings, drive, table)
        matrices, fields, logs = (np.array(to_numpy(each), np.float64, order="C") for each in (couplings, drive, table))
        n_chains, n_rows, n_states = logs.shape
        highest = logs.max(-1, keepdims=True)
        is_usable = (
            np.isfinite(highest).all((1, 2)) & np.isfinite(matrices).all((1, 2)) & np.isfinite(fields).all((1, 2))
        )
        offsets = np.where(is_usable | np.isneginf(highest).any((1, 2)), highest.sum((1, 2)), np.nan)
        for array in (matrices, fields, logs, highest):
            array[~is_usable] = 0
        logs = np.pad(logs - highest, ((0, 0), (0, 1), (0, 0))).reshape(-1, n_states)
        fields = np.pad(fields, ((0, 0), (1, 1), (0, 0))).reshape(len(logs), -1)
        return cls.of_rows((n_rows + 1) * np.arange(n_chains + 1), matrices, fields, logs)._replace(offsets=offsets)

    @classmethod
    def of_rows(cls, starts: np.ndarray, couplings: np.ndarray, drive: np.ndarray, logs: np.ndarray) -> "ReadChains":
        """Chains that lie end to end, with couplings for each or for all. The logs are at most 0, and are changed."""
        rows = np.arange(len(logs))
        owners = np.repeat(np.arange(len(starts) - 1) % len(couplings), np.diff(starts))
        # Two steps can favour a state by at most 4 times the sum of all fields. A reading that opposes it by more may
        # be raised to that, which keeps sharp readings in linear space.
        largest_drive = np.maximum.reduceat(np.abs(drive).sum(1), starts[:-1]).repeat(np.diff(starts))
        reach = 4 * (np.abs(couplings).sum((1, 2))[owners] + largest_drive) + _NEGLIGIBLE
        np.maximum(logs, -reach[:, None], out=logs)
        chain = Chain(
            spins=all_unseen(len(rows), couplings.shape[-1]),
            has_next=Layout(starts=starts, shape=None).has_next,
            kind=owners,
            edges=logs.shape[1] * np.arange(len(rows) + 1),
            network=owners,
            drive_row=rows,
            couplings=np.ascontiguousarray(couplings),
            drive=np.ascontiguousarray(drive),
        )
        return cls(chain, starts, logs.ravel(), np.zeros(len(starts) - 1))

    def by_chain(self, of_rows: np.ndarray) -> np.ndarray:
        """`(chain, time, ...)`, without the last rows."""
        return of_rows.reshape(len(self.offsets), self.starts[1], -1)[:, :-1]

    def log_evidence(self) -> np.ndarray:
        log_steps = engine.step_log_probabilities(self.chain, self.starts, self.log_readings)
        return self.by_chain(log_steps).sum((1, 2)) + self.offsets

    def probabilities(self) -> np.ndarray:
        """`(chain, time, 2^H)`, given all readings."""
        return self.by_chain(engine.state_probabilities(self.chain, self.starts, self.log_readings))

    def filtered(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's flat law given the earlier readings, and its own reading's log likelihood given those."""
        laws, log_steps = np.empty(len(self.log_readings)), np.zeros(len(self.chain.spins))

        def work(group: TrialGroup) -> None:
            for rows, window in group.filtered_windows():
                laws[self.chain.edges[rows.start] : self.chain.edges[rows.stop]] = window.filtered()
                log_steps[rows][:-1] = window.log_steps()

        list(run(self.chain, self.starts, work, log_readings=self.log_readings))
        return laws, log_steps

    def paths_of_rows(self, uniforms: np.ndarray) -> np.ndarray:
        """`(path, row, H)`, drawn from the posterior with uniform numbers `(path, row)`."""
        paths = np.tile(self.chain.spins, (len(uniforms), 1, 1))

        def work(group: TrialGroup) -> None:
            for rows, window, checkpoint in group.windows_from_the_end():
                window.forward(checkpoint)
                window.trace_back(uniforms[:, rows], paths[:, rows], last_is_set=rows.stop < group.stop)

        list(run(self.chain, self.starts, work, log_readings=self.log_readings))
        return paths

    def paths(self, uniforms: np.ndarray) -> np.ndarray:
        """The same as `(path, chain, time, H)`, without the last rows."""
        return self.paths_of_rows(uniforms).reshape(len(uniforms), len(self.offsets), self.starts[1], -1)[:, :, :-1]


class _LogEvidence(torch.autograd.Function):
    """The gradient comes from the posterior, so no tape is kept through time."""

    @staticmethod
    def forward(ctx: Context, couplings: torch.Tensor, drive: torch.Tensor, table: torch.Tensor) -> torch.Tensor:
        read = ReadChains.of(couplings, drive, table)
        posterior = np.empty(len(read.log_readings))
        values, by_coupling, by_drive = engine.evidence_and_gradient(
            read.chain, read.starts, None, read.log_readings, posterior
        )
        ctx.gradients = by_coupling, read.by_chain(by_drive)[:, 1:], read.by_chain(posterior)
        return torch.from_numpy(values + read.offsets)

    @staticmethod
    def backward(ctx: Context, *upstream: torch.Tensor) -> tuple[torch.Tensor, ...]:
        if torch.is_grad_enabled():
            raise InputError("SpinChain has first derivatives only. For second ones, use kp.models.kinetic_step.")
        return tuple(upstream[0][:, None, None] * torch.from_numpy(gradient) for gradient in ctx.gradients)


def log_evidence(couplings: torch.Tensor, drive: torch.Tensor, table: torch.Tensor) -> torch.Tensor:
    """Of each chain, in double precision. The arguments are those of `ReadChains.of`."""
    if torch.is_grad_enabled() and any(each.requires_grad for each in (couplings, drive, table)):
        return _LogEvidence.apply(couplings.double(), drive.double(), table.double())
    return torch.from_numpy(ReadChains.of(couplings, drive, table).log_evidence())
