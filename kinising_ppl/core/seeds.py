"""Random streams: one seed, salted by its use, so that two functions never draw the same numbers."""

import secrets
import zlib

import numpy as np

from kinising_ppl.core.checks import whole_number


def resolve_seed(seed: int | None) -> int:
    """The seed to use and to record: the one given, or a fresh one."""
    return secrets.randbits(48) if seed is None else whole_number("seed", seed)


def seed_attribute(seed: int) -> int | str:
    """The seed as netCDF can hold it: text, if it is too large for 64 bits."""
    return seed if seed < 2**63 else str(seed)


def stream(seed: int, salt: str, *indices: int) -> np.random.Generator:
    """An independent generator for each seed, use and index."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(salt.encode()), *indices)))


def child_seed(seed: int, salt: str, *indices: int) -> int:
    """A seed for a part of a larger job."""
    return int(stream(seed, salt, *indices).integers(2**48))
