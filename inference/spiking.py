"""A network of leaky integrate-and-fire cells, with bursts, delays and inhibition. It is not the package's model."""

from typing import NamedTuple

import numba
import numpy as np
from scipy.signal import lfilter

STEP = 0.5  # ms
_SHARE_INHIBITORY = 0.2
_SHARE_RECORDED = 0.1
_NOISE_TABLE = 2**18


class Spiking(NamedTuple):
    """The recorded cells' spike times in seconds, and `(source, target)` weights and delays in ms among them."""

    trains: dict[str, np.ndarray]
    weights: np.ndarray
    delays: np.ndarray


@numba.njit
def _run(
    weights: np.ndarray,
    delays: np.ndarray,
    means: np.ndarray,
    bursts: np.ndarray,
    drive: np.ndarray,
    n_recorded: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """`(spike, 2)`: the step and the cell. The threshold is 1, and a weight is what a spike adds in all."""
    n = len(means)
    noise = generator.standard_normal(_NOISE_TABLE + n)
    arriving = np.zeros((delays.max() + 2, 2, n))
    potential, excitation, inhibition, fatigue = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    free_from, burst_at = np.zeros(n, np.int64), np.full(n, -1)
    spikes = [(0, 0)]
    for step in range(len(drive)):
        now = arriving[step % len(arriving)]
        first = generator.integers(0, _NOISE_TABLE)
        for i in range(n):
            excitation[i] = excitation[i] * (1 - STEP / 1.5) + now[0, i] * STEP / 1.5 + 1e-12
            inhibition[i] = inhibition[i] * (1 - STEP / 3.0) + now[1, i] * STEP / 3.0 + 1e-12
            fatigue[i] = fatigue[i] * (1 - STEP / 80.0) + 1e-12
            potential[i] += (means[i] + drive[step] - fatigue[i] - potential[i]) * STEP / 10.0
            potential[i] += excitation[i] + inhibition[i] + 0.08 * noise[first + i]
        now[:] = 0
        for i in range(n):
            if step < free_from[i]:
                potential[i] = 0
            elif potential[i] > 1 or step == burst_at[i]:
                free_from[i] = step + 5
                fatigue[i] += 0.05
                if generator.random() < bursts[i]:
                    burst_at[i] = step + generator.integers(7, 15)
                for j in np.flatnonzero(weights[i]):
                    arriving[(step + delays[i, j]) % len(arriving), int(weights[i, j] < 0), j] += weights[i, j]
                if i < n_recorded:
                    spikes.append((step, i))
    return np.array(spikes[1:])


def simulate(
    n_cells: int = 300,
    minutes: float = 30.0,
    *,
    longest_delay: float = 20.0,
    shared_drive: float = 0.0,
    strength: float = 1.0,
    seed: int = 0,
) -> Spiking:
    """A tenth of the pairs are connected, and a tenth of the cells recorded. Half of the excitatory cells burst.

    `shared_drive` is the size of an input to all cells that changes within 10 ms.
    """
    generator = np.random.default_rng(seed)
    is_inhibitory = np.arange(n_cells) % round(1 / _SHARE_INHIBITORY) == 0
    sizes = strength * 0.06 * generator.lognormal(0, 0.6, (n_cells, n_cells)).clip(0, 4)
    weights = np.where(is_inhibitory[:, None], -3 * sizes, sizes) * (generator.random(sizes.shape) < 0.1)
    np.fill_diagonal(weights, 0)
    delays = np.round(generator.uniform(1, longest_delay, sizes.shape) / STEP).astype(np.int64)
    means = generator.uniform(0.38, 0.55, n_cells) + 0.15 * is_inhibitory
    bursts = 0.35 * (generator.random(n_cells) < 0.5) * ~is_inhibitory
    kept = 1 - STEP / 10
    drive = shared_drive * lfilter(
        [np.sqrt(1 - kept**2)], [1, -kept], generator.standard_normal(int(minutes * 6e4 / STEP))
    )
    n = round(_SHARE_RECORDED * n_cells)
    steps, cells = _run(weights, delays, means, bursts, drive, n, generator).T
    times = (steps + generator.random(len(steps))) * STEP / 1000
    return Spiking({f"u{cell}": times[cells == cell] for cell in range(n)}, weights[:n, :n], STEP * delays[:n, :n])
