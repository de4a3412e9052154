"""The public names, arguments and flags. Run this file at a release to record them."""

import dataclasses
import inspect
import json
from pathlib import Path

import typer.main

import kinising_ppl as kp
from kinising_ppl.cli.app import app


def arguments_of(function):
    parameters = inspect.signature(function).parameters.values()
    return [f"{p.name}:{p.kind.name[:12]}" + ("" if p.default is p.empty else f"={p.default!r}") for p in parameters]


def public_interface():
    found = {}
    for prefix, module in {"": kp, "models.": kp.models, "replica.": kp.replica, "plot.": kp.plot}.items():
        for name in module.__all__:
            value = getattr(module, name)
            is_warning = inspect.isclass(value) and issubclass(value, Exception)
            found[prefix + name] = arguments_of(value) if callable(value) and not is_warning else []
            if dataclasses.is_dataclass(value):
                for member in {*dir(value), *(field.name for field in dataclasses.fields(value))}:
                    attribute = getattr(value, member, None)
                    if not member.startswith("_"):
                        found[f"{prefix}{name}.{member}"] = arguments_of(attribute) if callable(attribute) else []
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            for flag in (*option.opts, *option.secondary_opts):
                found[f"kinising {name} {flag}"] = [str(option.default)]
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(public_interface().items())]
    (Path(__file__).parent / "fixtures" / f"interface-{kp.__version__}.json").write_text(
        "{\n" + ",\n".join(lines) + "\n}\n"
    )
