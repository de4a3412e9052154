"""The folder that `kinising fit` writes."""

from pathlib import Path

from kinising_ppl.cli.output import check_target, write

_FILES = (
    "fit.nc",
    "couplings.csv",
    "edges.csv",
    "varying.csv",
    "hidden.csv",
    "cross-validation.csv",
    "scores.csv",
    "draws.nc",
    "report.html",
)


class ResultFolder:
    """Each result is written as soon as it exists, so that a later failure loses nothing."""

    def __init__(self, out: Path, *sources: Path | None) -> None:
        from kinising_ppl.core.files import as_path

        check_target(out, None)
        self.path = as_path(out)
        self.written: list[str] = []
        for name in _FILES:
            check_target(self.path / name, [Path(name).suffix], *sources)

    def keep(self, result: object, name: str) -> None:
        """Write a result, unless it is None."""
        if result is not None:
            write(result, self.path / name)
            self.written.append(name)

    def start_with(self, fit: object) -> None:
        """An earlier fit's tables must not stand beside a new one. A folder without a fit is not ours to clear."""
        if (self.path / "fit.nc").exists():
            for name in _FILES[1:]:
                (self.path / name).unlink(missing_ok=True)
        self.keep(fit, "fit.nc")
        self.keep(fit, "couplings.csv")
