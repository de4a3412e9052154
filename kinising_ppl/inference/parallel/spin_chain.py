"""Readings of a kinetic Ising chain through any emission, as a Pyro distribution."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from pyro.distributions import MaskedDistribution, TorchDistribution
from torch.distributions import Distribution, Independent, constraints

from kinising_ppl.core.checks import Numbers, require_memory, whole_number
from kinising_ppl.core.errors import InputError
from kinising_ppl.core.tracing import replayed, untraced
from kinising_ppl.inference.parallel.exact.readings import ReadChains, log_evidence
from kinising_ppl.models.network import shape_of
from kinising_ppl.models.parallel.spin import spin_states
from kinising_ppl.models.plates import Placement, joint_shape, with_provenance

_MOST_SPINS = 16
_COPIES_OF_THE_TABLE = 6


@dataclass(frozen=True, repr=False, eq=False)
class ChainPosterior:
    """The spins of a `SpinChain` given its readings. Nothing here has a gradient.

    Attributes:
        probabilities: `(*batch, time, 2^H)`, in the order of `spin_states`.
        magnetization: `(*batch, time, H)`.
    """

    probabilities: torch.Tensor
    magnetization: torch.Tensor
    _read: ReadChains

    def sample(self, sample_shape: Iterable[int] = ()) -> torch.Tensor:
        """`(*sample_shape, *batch, time, H)`: whole paths of +-1, from torch's generator."""
        shape = torch.Size(sample_shape)
        uniforms = torch.rand(shape.numel(), len(self._read.chain.spins), dtype=torch.float64)
        paths = torch.from_numpy(self._read.paths(uniforms.numpy()))
        return paths.to(self.magnetization.dtype).reshape(shape + self.magnetization.shape)


def _log_likelihoods(emission: Distribution, readings: torch.Tensor) -> torch.Tensor:
    """`emission.log_prob`, in which NaN counts as missing. One of several independent entries may be missing alone."""
    is_missing = readings.isnan()
    if not torch.jit.is_tracing() and not is_missing.any():
        return emission.log_prob(readings)
    if isinstance(emission, Independent):
        of_entries = _log_likelihoods(emission.base_dist, readings)
        return of_entries.unsqueeze(-1).flatten(-1 - emission.reinterpreted_batch_ndims).sum(-1)
    if isinstance(emission, MaskedDistribution):
        return torch.where(torch.as_tensor(emission._mask), _log_likelihoods(emission.base_dist, readings), 0.0)
    event_shape = emission.event_shape
    by_event = is_missing.unsqueeze(-1).flatten(-1 - len(event_shape))
    is_lost = by_event.any(-1)
    if (is_lost != by_event.all(-1)).any():
        raise InputError("A reading of this emission must be whole or all NaN, since its entries are not independent.")
    if is_lost.all():
        return torch.zeros(torch.broadcast_shapes(is_lost.shape, emission.batch_shape))
    # Another reading stands in for each missing one, so that neither the value nor its gradient becomes NaN.
    stand_in = readings[~is_lost][0]
    return torch.where(is_lost, 0.0, emission.log_prob(torch.where(is_missing, stand_in, readings)))


def _floats(values: Numbers) -> torch.Tensor:
    tensor = torch.as_tensor(values)
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


class SpinChain(TorchDistribution):
    """Readings `(time, *emission.event_shape)` of H spins that are all hidden, in the manner of Pyro's `DiscreteHMM`.

    The first row of spins is uniform, and row t + 1 is drawn in the field `couplings @ row + drive[t]`. `log_prob` is
    exact, at about 8 * 4^H operations a row and with memory for 2^H numbers a row. It has first derivatives in the
    couplings, the drive and the emission's parameters. A reading of NaN is missing.

    Args:
        couplings: `(*batch, H, H)`, `(target, source)`, for up to 16 spins.
        drive: a number, `(H,)`, or `(*batch, time - 1, H)`. With batch axes, a constant one is `(*batch, 1, H)`.
        emission: the law of a reading in each state. Its batch shape broadcasts to `(*batch, time, 2^H)`, in the order
            of `spin_states`.
        duration: the number of rows. `sample` needs it if neither the drive nor the emission has an axis of time.
        mask: `(*batch, time)`, false where a row's reading is to be ignored.

    Examples:
        >>> emission = pyro.distributions.Normal(kp.spin_states(2), 0.5).to_event(1)
        >>> chain = kp.SpinChain(torch.eye(2), 0.0, emission, duration=100)
        >>> readings = chain.sample((3,))
        >>> chain.log_prob(readings).shape, chain.posterior(readings).magnetization.shape
        (torch.Size([3]), torch.Size([3, 100, 2]))
    """

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(
        self,
        couplings: Numbers,
        drive: Numbers,
        emission: Distribution,
        duration: int | None = None,
        *,
        mask: Numbers | None = None,
    ) -> None:
        self.couplings = _floats(couplings)
        shape = shape_of(self.couplings)
        if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
            raise InputError(f"couplings must be square, (H, H) or (*batch, H, H), but got {shape}.")
        n = self.n_spins = shape[-1]
        if n > _MOST_SPINS:
            raise InputError(f"A chain of {n} spins has 2^{n} states. SpinChain takes at most {_MOST_SPINS} spins.")
        drive = _floats(drive)
        if drive.ndim and shape_of(drive)[-1] not in (1, n):
            raise InputError(f"drive must be ({n},) or (time - 1, {n}), but got {shape_of(drive)}.")
        self.drive = torch.atleast_2d(drive)
        if not isinstance(emission, Distribution):
            raise InputError(f"emission must be a distribution, but got {type(emission).__name__}.")
        self.emission = emission
        self.row_mask = None if mask is None else torch.atleast_1d(torch.as_tensor(mask)).bool()
        with untraced():
            of_emission = (1, 1, *map(int, emission.batch_shape))[-max(len(emission.batch_shape), 2) :]
        of_drive, of_mask = shape_of(self.drive), (1,) if self.row_mask is None else shape_of(self.row_mask)
        lengths = {of_emission[-2], of_mask[-1]} - {1} | ({of_drive[-2] + 1} - {2})
        lengths |= set() if duration is None else {whole_number("duration", duration, 1)}
        if of_emission[-1] not in (1, 2**n) or len(lengths) > 1:
            raise InputError(
                f"The emission's batch shape {tuple(emission.batch_shape)} must broadcast to (time, {2**n}), with the "
                f"states last, and the drive's {of_drive} to (time - 1, {n}), for one time. Index the emission's "
                f"parameters by kp.spin_states({n}), and call to_event on the axes of one reading."
            )
        if Placement().misplaced:
            raise InputError("Decorate this model with @kp.models.vectorised, or pass parallel=False to Predictive.")
        self.duration = lengths.pop() if lengths else None
        batch_shape = functools.reduce(
            joint_shape, (of_drive[:-2], of_emission[:-2], of_mask[:-1]), torch.Size(shape[:-2])
        )
        super().__init__(batch_shape, torch.Size([self.duration or 1, *emission.event_shape]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.emission.support, 1)

    def expand(self, batch_shape: Iterable[int], _instance: object = None) -> SpinChain:
        wider = self._get_checked_instance(SpinChain, _instance)
        vars(wider).update(vars(self))
        TorchDistribution.__init__(
            wider, joint_shape(self.batch_shape, batch_shape), self.event_shape, validate_args=False
        )
        return wider

    def _flat(self, readings: Numbers) -> tuple[torch.Size, tuple[torch.Tensor, torch.Tensor, torch.Tensor]]:
        """The batch shape, and the couplings, the drive and the table of log likelihoods with one axis for it."""
        values = torch.as_tensor(readings)
        given, n, time_axis = shape_of(values), self.n_spins, -len(self.event_shape)
        expected = (self.duration or "time", *self.emission.event_shape)
        n_rows = given[time_axis] if len(given) >= -time_axis else 0
        if not n_rows or self.duration not in (None, n_rows) or given[len(given) + time_axis + 1 :] != expected[1:]:
            raise InputError(f"Expected readings whose last axes are {expected}, but got the shape {given}.")
        shape = joint_shape(self.batch_shape, given[:time_axis])
        n_bytes = 8.0 * _COPIES_OF_THE_TABLE * shape.numel() * n_rows * 2**n
        require_memory(n_bytes, f"A chain of {n} spins", "Pass fewer rows or trials at a time.")
        table = _log_likelihoods(self.emission, values.unsqueeze(len(given) + time_axis + 1))
        if self.row_mask is not None:
            table = torch.where(self.row_mask[..., None], table, 0.0)
        sizes = (self.couplings, (n, n)), (self.drive, (n_rows - 1, n)), (table, (n_rows, 2**n))
        couplings, drive, table = (each.expand(*shape, *last).reshape(shape.numel(), *last) for each, last in sizes)
        return shape, (couplings, drive, table)

    def log_prob(self, value: Numbers) -> torch.Tensor:
        """`(..., time, *event)` readings to `(...)` log probabilities, broadcast with the batch."""
        shape, flat = self._flat(value)
        evidence = replayed(log_evidence, *flat).to(torch.promote_types(flat[0].dtype, flat[2].dtype))
        return with_provenance(evidence.reshape(shape), *flat)

    @torch.no_grad()
    def posterior(self, readings: Numbers) -> ChainPosterior:
        """The exact law of the spins given all readings: `probabilities`, `magnetization`, and `sample` for paths."""
        shape, flat = self._flat(readings)
        read = ReadChains.of(*flat)
        if not torch.from_numpy(read.offsets).isfinite().all():
            raise InputError("A reading is impossible in every state, or a parameter is not finite.")
        probabilities = torch.from_numpy(read.probabilities()).reshape(*shape, *flat[2].shape[1:])
        magnetization = probabilities @ spin_states(self.n_spins, torch.float64)
        dtype = torch.promote_types(flat[0].dtype, flat[2].dtype)
        return ChainPosterior(probabilities.to(dtype), magnetization.to(dtype), read)

    @torch.no_grad()
    def sample_with_spins(self, sample_shape: Iterable[int] = ()) -> tuple[torch.Tensor, torch.Tensor]:
        """Readings as `sample` gives them, and the spins `(*sample_shape, *batch, time, H)` that they are of."""
        if self.duration is None:
            raise InputError("This chain does not know its length. Pass duration= to SpinChain.")
        shape, n = torch.Size([*sample_shape, *self.batch_shape]), self.n_spins
        # A spin is +1 where its field exceeds half the logit of a uniform number.
        spins = -torch.rand(*shape, self.duration, n, dtype=self.couplings.dtype).logit() / 2
        spins[..., 1:, :] += self.drive
        for t in range(self.duration):
            from_the_past = (self.couplings @ spins[..., t - 1, :, None])[..., 0] if t else 0
            spins[..., t, :] = 2 * (spins[..., t, :] + from_the_past > 0) - 1
        states = ((spins > 0) * 2 ** torch.arange(n)).sum(-1)
        in_every_state = self.emission.expand(torch.Size([*shape, self.duration, 2**n])).sample()
        index = states.reshape(*states.shape, *[1] * len(self.event_shape))
        return in_every_state.take_along_dim(index, states.ndim).squeeze(states.ndim), spins

    def sample(self, sample_shape: Iterable[int] = ()) -> torch.Tensor:
        """`(*sample_shape, *batch, time, *event)` readings, from torch's generator."""
        return self.sample_with_spins(sample_shape)[0]

    def __repr__(self) -> str:
        return f"SpinChain({self.n_spins} spins, batch_shape={tuple(self.batch_shape)}, duration={self.duration})"
