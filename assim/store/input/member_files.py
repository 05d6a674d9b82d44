"""Which files make up each member."""

import re
from collections import defaultdict
from collections.abc import Sequence
from os import PathLike, fspath
from pathlib import Path

from assim.errors import InputError
from assim.models.contracts.archive import Patterns
from assim.store.input.binary import companions
from assim.store.input.datasets import by_numbers, located, members_in
from assim.store.input.urls import Location, as_location

_PLACEHOLDER = re.compile(r"\$\{member(?::[^}]*)?\}")
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]"}
ADVICE = (
    "if a member is several files, put ${member} where its number stands, as in 'mem${member}/restart*.nc'"
)


def without_companions(files: list[Location]) -> list[Location]:
    spare = {own for file in files if isinstance(file, Path) for own in companions(file)}
    return [file for file in files if file not in spare]


def _as_expression(pattern: str, label: str) -> str:
    """The placeholder is a group the first time, and must repeat that later."""

    def translated(glob: str) -> str:
        parts = re.split(r"(\*\*/|\*|\?|\[[^]/]+\])", glob)
        return "".join(
            _WILDCARDS.get(own, own.replace("[!", "[^")) if k % 2 else re.escape(own)
            for k, own in enumerate(parts)
        )

    first, *rest = map(translated, _PLACEHOLDER.split(pattern))
    return f"{first}(?P<member>{label})" + "(?P=member)".join(rest) + "(?:/[^/]*)?"


def _by_label(pattern: str) -> dict[str, list[Location]]:
    """A member's label is a whole number, where the names allow that."""
    files, location = without_companions(list(located(_PLACEHOLDER.sub("*", pattern)))), as_location(pattern)
    text = str(location.expanduser()) if isinstance(location, Path) else location
    found: dict[str, list[Location]] = defaultdict(list)
    for label in (r"(?<!\d)\d+(?!\d)", r"\d+", "[^/]+?"):
        for file in files:
            if match := re.fullmatch(_as_expression(text, label), str(file)):
                found[match["member"]].append(file)
        if found:
            return found
    raise InputError(f"no file matches {pattern}")


def member_files(patterns: Patterns) -> list[list[Location]]:
    """Without the placeholder ${member}, each file stands alone, and holds one or more members."""
    listed = [fspath(own) for own in ([patterns] if isinstance(patterns, str | PathLike) else patterns)]
    if not any(map(_PLACEHOLDER.search, listed)):
        return [[file] for file in without_companions(members_in(patterns))]
    members: dict[str, list[Location]] = defaultdict(list)
    for pattern in listed:
        if not _PLACEHOLDER.search(pattern):
            raise InputError(
                f"{pattern} lacks ${{member}}, which the other patterns have; give a shared file as the grid"
            )
        for label, files in _by_label(pattern).items():
            members[label.lstrip("0") or label[-1:]] += files
    groups = [list(dict.fromkeys(members[label])) for label in sorted(members, key=by_numbers)]
    return groups


def first_member_files(patterns: Sequence[str]) -> list[Location]:
    """Without the placeholder, all the files are one member's."""
    if any(map(_PLACEHOLDER.search, patterns)):
        return member_files(patterns)[0]
    return files_of(patterns)


def files_of(patterns: Patterns) -> list[Location]:
    listed = [patterns] if isinstance(patterns, str | PathLike) else patterns
    return without_companions(list(dict.fromkeys(file for pattern in listed for file in located(pattern))))


def check_counts(groups: list[list[Location]]) -> None:
    fewest, most = min(groups, key=len), max(groups, key=len)
    if len(fewest) < len(most):
        lacking = {Path(file).name for file in most} - {Path(file).name for file in fewest}
        example = f", such as {min(lacking)}" if len(lacking) == len(most) - len(fewest) else ""
        raise InputError(
            f"the member of {fewest[0]} has {len(fewest)} files, and that of {most[0]} has "
            f"{len(most)}{example}"
        )
