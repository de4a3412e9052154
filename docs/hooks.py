"""MkDocs hook: a line `@names kp.plot` becomes the reference of that module's public names."""

import inspect
import operator
import re
from typing import Any

import kinising_ppl as kp


def _entries(found: re.Match[str]) -> str:
    module = operator.attrgetter(found[2])(kp) if found[2] else kp
    values = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
    return "\n\n".join(
        f"### {found[1]}.{name}\n\n::: {value.__module__}.{value.__qualname__}"
        for name, value in values.items()
        if inspect.isfunction(value) or inspect.isclass(value)
    )


def on_page_markdown(markdown: str, **_context: Any) -> str:
    return re.sub(r"^@names (kp\.?(\w*))$", _entries, markdown, flags=re.MULTILINE)
