"""Run a Pyro program of ours without disturbing the caller, or being disturbed by another thread."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pyro
import torch

from kinising_ppl.core.seeds import child_seed

_lock = threading.RLock()


def _renew_lock() -> None:
    """A forked process may inherit the lock as held by a thread that it does not have."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def pyro_scope(seed: int, salt: str, *indices: int) -> Iterator[None]:
    """Inside, torch's generator is seeded, gradients are on and the caller's handlers see nothing.

    Pyro's stack of handlers and torch's generator belong to the whole process, so threads take turns.
    """
    with _lock, torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(child_seed(seed, salt, *indices))
        with pyro.poutine.block():
            yield
