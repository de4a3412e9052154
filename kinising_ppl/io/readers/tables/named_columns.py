"""Find the columns that an option or a name points to."""

from kinising_ppl.core.checks import listing
from kinising_ppl.core.errors import InputError
from kinising_ppl.io.options import Reading
from kinising_ppl.io.readers.roles import role_of
from kinising_ppl.io.readers.tables.cells import Column


def _matching(columns: list[Column], given: object) -> list[Column]:
    """By its name, in any letter case if that leaves one column, or else by its position."""
    alike = [column for column in columns if column.name and column.name.casefold() == str(given).casefold()]
    by_name = alike if len(alike) == 1 else [column for column in alike if column.name == given]
    return (by_name or [column for column in columns if str(column.position) == str(given).strip()])[:1]


def named_by(option: str, columns: list[Column], reading: Reading) -> list[Column] | None:
    """The columns that an option gives by name or position, singly, in a list or with commas; else None."""
    given = reading.get(option)
    if given is None:
        return None
    if given is False:
        return []
    if not isinstance(given, list | tuple):
        given = [given] if _matching(columns, given) else [part.strip() for part in str(given).split(",")]
    for part in given:
        if not _matching(columns, part):
            raise InputError(
                f"{option}={part!r} is no column's name or position. The columns are: "
                f"{listing((column.name or column.position for column in columns), 20)}."
            )
    return [_matching(columns, part)[0] for part in given]


def role_in_table(column: Column) -> str | None:
    """The role that the column's name gives it, unless its values say that it is a spin of that name."""
    role = role_of(column.name)
    if role in (None, "index") or not column.holds_spins:
        return role
    is_short = len(column.name) <= 2 and column.name.lower() != "id"  # a spin may well be called "t" or "h"
    return None if is_short or (role != "count" and (column.numbers == -1).any() and len(column.cells) > 2) else role


def with_role(roles: tuple[str, ...], columns: list[Column], option: str) -> list[Column]:
    """The one column whose name has the first of these roles that any has, or none."""
    for role in roles:
        found = [column for column in columns if role_in_table(column) == role]
        if len(found) > 1 and role == "channel":  # such as a probe and a channel on it
            return found
        if len(found) > 1:
            raise InputError(
                f"Both {found[0].label} and {found[1].label} could be the {role}. Say which with {option}=."
            )
        if found:
            return found
    return []


def without(columns: list[Column], *taken: list[Column]) -> list[Column]:
    """The columns that are in none of the other lists."""
    return [column for column in columns if not any(column in others for others in taken)]


def as_option(columns: list[Column]) -> str:
    """How an option names these columns, for a message."""
    return repr(
        ",".join(column.name if column.name and "," not in column.name else str(column.position) for column in columns)
    )
