"""Keep a forked worker from hanging."""

import os
import sys


def _use_one_thread() -> None:
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


def protect_forked_processes() -> None:
    """Give torch one thread in each process that is forked from this one. This process keeps its threads.

    A fork copies OpenMP's record of its threads, but not the threads, so torch would wait for them for ever.
    """
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_use_one_thread)
