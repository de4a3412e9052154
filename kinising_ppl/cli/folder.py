"""A folder of results, which is written whole or not at all."""

import secrets
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from kinising_ppl.cli.output import check_target, write


@dataclass
class Staging:
    """Where the results wait until all of them exist."""

    path: Path
    written: list[str] = field(default_factory=list)

    def keep(self, result: object, name: str) -> None:
        """Write a result, unless it is None."""
        if result is not None:
            write(result, self.path / name)
            self.written.append(name)


def _publish(staging: Path, folder: Path, names: Sequence[str]) -> None:
    """An earlier run's files all go before the first new one comes, so the two never stand together."""
    if not folder.exists():
        staging.rename(folder)
        return
    for name in names:
        (folder / name).unlink(missing_ok=True)
    for path in staging.iterdir():
        path.rename(folder / path.name)
    staging.rmdir()


@contextmanager
def result_folder(out: Path, names: Sequence[str], *sources: Path | None) -> Iterator[Staging]:
    """`names` are all that a run may write. The first is the costly one, which is set aside if a later one fails."""
    from kinising_ppl.core.files import as_path

    check_target(out, None)
    folder = as_path(out).resolve()
    for name in names:
        check_target(out / name, [Path(name).suffix], *sources)
    staging = Staging((folder if folder.exists() else folder.parent) / f"unfinished-{secrets.token_hex(4)}")
    try:
        yield staging
    except BaseException:
        if (staging.path / names[0]).exists():
            print(f"{out} is as it was. What was finished is in {staging.path}.", file=sys.stderr)
        else:
            shutil.rmtree(staging.path, ignore_errors=True)
        raise
    _publish(staging.path, folder, names)
