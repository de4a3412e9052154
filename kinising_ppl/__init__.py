"""Kinetic Ising models with hidden spins: exact inference, replica theory and learning.

The public names are listed in `__init__.pyi` and imported on first use, so that the command starts at once.
"""

import lazy_loader

from kinising_ppl.core import forking as _forking

_forking.protect_forked_processes()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.4.0"
