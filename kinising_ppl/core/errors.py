"""The package's error and its warnings. This file imports nothing heavy, so that the command starts at once."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)


class InputError(ValueError):
    """An argument or a file cannot be used. The message says why, and what to do.

    Any other exception from the package is a bug in it.

    Examples:
        >>> try:
        ...     kp.KineticIsing([[1.0, 2.0]])
        ... except kp.InputError as error:
        ...     print(error)
        couplings must be square, (N, N) or (*batch, N, N), but got (1, 2).
    """


class TooExtreme(InputError):
    """A network's numbers are too extreme to compute with. A sampler that proposes such a network must go on."""


class ConvergenceWarning(UserWarning):
    """An iteration or a sampler stopped before its answer could be trusted."""


class DataWarning(UserWarning):
    """The data is readable, but something in it weakens the answer."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
