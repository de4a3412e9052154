"""The `kinising` command. Each subcommand imports the library only when it runs, so that `--help` answers at once."""

import gc
import sys
import warnings
from typing import Annotated

import typer

from kinising_ppl import __version__
from kinising_ppl.cli import contrast, data, ensembles, example, fitting
from kinising_ppl.cli.options import writes_files
from kinising_ppl.cli.output import in_flags
from kinising_ppl.core.errors import InputError

_OBJECTS_BETWEEN_COLLECTIONS = 50_000

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (
    ensembles.compare,
    ensembles.theory,
    data.simulate,
    data.infer,
    ensembles.paper,
    ensembles.sweep,
    example.example,
    data.inspect,
    fitting.fit,
    contrast.contrast,
):
    app.command()(writes_files(_command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Kinetic Ising models with hidden spins. Start with: kinising compare"""


def _show_warning(message: Warning | str, *_where: object, **_more: object) -> None:
    from tqdm.auto import tqdm

    tqdm.write(f"Warning: {in_flags(str(message))}", file=sys.stderr)  # on a line above any bar


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input prints one message and exits with 2."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="kinising")
        except InputError as error:
            print(f"Error: {in_flags(str(error))}", file=sys.stderr)
            sys.exit(2)


def program() -> None:
    """`main`, in a process of its own. The collector would spend over a second on the libraries' lasting objects."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        main()
    finally:
        gc.freeze()
