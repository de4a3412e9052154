"""MkDocs hook: a line `@names kp.plot` becomes the reference of that module's public names."""

import inspect
import operator
import re
from typing import Any

import kinising_ppl as kp
from kinising_ppl.core.results import Result


def _entry(heading: str, value: Any) -> str:
    """Results are returned and not built, so their constructors are left out."""
    inherited = value in (kp.KineticIsing, kp.Glauber, kp.SoftSpins, kp.Flips, kp.Traces, kp.GlauberFit, kp.SoftFit)
    is_built = value in (kp.KineticIsing, kp.Glauber, kp.SoftSpins, kp.Flips, kp.Traces, kp.Recording)
    returned = inspect.isclass(value) and issubclass(value, Result) and not is_built
    options = f"{{heading: {heading}, merge_init_into_class: {not returned}, inherited_members: {inherited}}}"
    return f"::: {value.__module__}.{value.__qualname__}\n    options: {options}"


def _entries(found: re.Match[str]) -> str:
    module = operator.attrgetter(found[2])(kp) if found[2] else kp
    values = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    return "\n\n".join(
        _entry(f"{found[1]}.{name}", value)
        for name, value in values.items()
        if inspect.isfunction(value) or inspect.isclass(value)
    )


def on_page_markdown(markdown: str, **_context: Any) -> str:
    return re.sub(r"^@names (kp\.?(\w*))$", _entries, markdown, flags=re.MULTILINE)
