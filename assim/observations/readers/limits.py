"""Limits on a file's size. Each is checked before the memory is asked for."""

from assim.errors import InputError

MOST_OBSERVATIONS = 10**9  # in one file, counting a gridded product's empty cells
MOST_TEXT_BYTES = 64 * 10**9
MOST_UNPACKED_BYTES = 64 * 10**9  # of a temporary copy
MOST_COLUMNS = 100_000


def check_observation_count(count: int, source: object) -> None:
    if count > MOST_OBSERVATIONS:
        raise InputError(
            f"{source} declares {count:,} observations, and the limit for a file is {MOST_OBSERVATIONS:,}; "
            "select a part of it"
        )
