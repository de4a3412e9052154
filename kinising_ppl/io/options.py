"""The options of one call to `read_recording`, and the notes of what was decided."""

import re
from dataclasses import dataclass, field
from typing import Any

from kinising_ppl.core.checks import listing, one_of
from kinising_ppl.core.errors import DataWarning, InputError, warn


@dataclass
class Reading:
    """Readers fetch options through `get`, so that one which no reader used can be refused and is not ignored."""

    options: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    is_quiet: bool = False  # for an attempt that may be given up
    loud_notes: set[str] = field(default_factory=set)

    def get(self, name: str) -> Any:
        """An option's value, or None."""
        self.used.add(name)
        return self.options.get(name)

    def layout(self) -> str | None:
        """The option `layout`, checked."""
        layout = self.get("layout")
        return None if layout is None else one_of("layout", layout, ("spins", "spikes", "columns", "rows"))

    def adopt(self, attempt: "Reading", skip: re.Pattern[str] | None = None) -> None:
        """Take over the decisions of an attempt that succeeded."""
        self.used |= attempt.used
        for text in attempt.notes:
            self.note(skip.sub("on a line", text) if skip else text, loud=text in attempt.loud_notes)

    def note(self, text: str, *, loud: bool = False) -> None:
        """Record a decision. A loud one also warns."""
        if text not in self.notes:
            self.notes.append(text)
            if loud:
                self.loud_notes.add(text)
            if loud and not self.is_quiet:
                warn(text, DataWarning)

    def refuse_unused(self) -> None:
        """Raise if an option was given that does not apply to this source."""
        unused = [f"{name}=" for name, value in self.options.items() if value is not None and name not in self.used]
        if unused:
            raise InputError(f"{listing(unused)} does not apply to this data, so leave it out. {' '.join(self.notes)}")
