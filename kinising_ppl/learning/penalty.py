"""The prior that a fit puts on a network."""

from dataclasses import dataclass, replace
from typing import Any

from kinising_ppl.core.checks import one_of, real_number
from kinising_ppl.core.results import Result

DEFAULT_PENALTY = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Penalty(Result):
    """A fit maximises the total log evidence less `penalty / 2` times the sum of squares of each kind of parameter.

    A penalty is the precision of a Gaussian prior, 1 / sd^2. The random ensemble has N / k^2.

    Attributes:
        couplings: for those between different spins.
        self_couplings: by default, the same.
        biases: a hidden spin, or a unit that never changes, gets at least 0.1, as its bias could grow without end.
        input_weights: for all of them.
        kind: `"gaussian"`, or `"l1"`, which takes `penalty * sum |J|` off for the couplings and sets many to zero.

    Examples:
        >>> kp.Penalty(couplings=100.0, self_couplings=10.0)
        Penalty(couplings=100, self_couplings=10, biases=0, input_weights=1, kind='gaussian')
    """

    couplings: float = DEFAULT_PENALTY
    self_couplings: float | None = None
    biases: float = 0.0
    input_weights: float = 1.0
    kind: str = "gaussian"

    def __post_init__(self) -> None:
        one_of("The kind of penalty", self.kind, ("gaussian", "l1"))
        for name in ("couplings", "self_couplings", "biases", "input_weights"):
            if name != "self_couplings" or self.self_couplings is not None:
                object.__setattr__(self, name, real_number(f"The penalty on {name}", getattr(self, name), 0))


def as_penalty(penalty: Any) -> Penalty:
    """A number, a `Penalty` or None, with every default filled in."""
    given = penalty if isinstance(penalty, Penalty) else Penalty(DEFAULT_PENALTY if penalty is None else penalty)
    return replace(given, self_couplings=given.couplings) if given.self_couplings is None else given
