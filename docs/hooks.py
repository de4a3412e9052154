"""MkDocs hook: typeset mathematics, unfold long tables, and turn `@names kp.plot` into that module's reference."""

import csv
import html
import inspect
import operator
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert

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


def _table(link: re.Match[str]) -> str:
    header, *rows = csv.reader((Path(__file__).parent / link[2]).read_text("utf-8").splitlines())
    lines = [f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]]
    return "\n".join([f'<details markdown="1"><summary>{link[1]}</summary>', "", *lines, "", "</details>"])


def on_page_content(content: str, **_context: object) -> str:
    """As MathML, which needs no script. Each line of a `math` block stands alone."""

    def typeset(found: re.Match[str]) -> str:
        # Only a named operator gets space around it.
        latex = re.sub(
            r"\\(cosh|sinh|tanh|log)", r"\\operatorname{\1}", html.unescape(found["inline"] or found["block"])
        )
        if found["inline"]:
            return convert(latex)
        lines = latex.strip().split("\\\\\n")
        return f'<div class="equations">{"".join(convert(line, display="block") for line in lines)}</div>'

    block = r'<pre><code class="language-math">(?P<block>(?s:.*?))</code></pre>'
    return re.sub(rf"{block}|\$<code>(?P<inline>.*?)</code>\$", typeset, content)


def on_page_markdown(markdown: str, **_context: object) -> str:
    markdown = re.sub(r"^\[(All \d+ rows)\]\((tables/.*)\)$", _table, markdown, flags=re.MULTILINE)
    return re.sub(r"^@names (kp\.?(\w*))$", _entries, markdown, flags=re.MULTILINE)
