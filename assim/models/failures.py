"""What to do when a member's forecast fails, and the time limit on one."""

import ctypes
import faulthandler
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from assim.errors import check_between, check_count, check_positive


@dataclass(frozen=True)
class OnFailure:
    """A member fails if its forecast raises, runs past `timeout` or turns non-finite.

    retries: how often to try it again, from the same state, files and random numbers.
    replace: the largest share of the members that may then be refilled from the survivors in one cycle.
    timeout: the seconds that one member's forecast may take.
    """

    retries: int = 0
    replace: float = 0.0
    timeout: float | None = None

    def __post_init__(self) -> None:
        check_count("retries", self.retries, least=0)
        check_between("replace", self.replace, 0, 1)
        if self.timeout is not None:
            check_positive("timeout", self.timeout)

    @property
    def tolerant(self) -> bool:
        return bool(self.retries or self.replace)


STOP = OnFailure()


class Failure(NamedTuple):
    member: int
    reason: str
    final: bool  # no retry followed, so the member must be replaced


class Overdue(TimeoutError):
    """A call ran past its time limit."""


def within(seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in a thread, and give up on it after `seconds`.

    A call that was given up is unwound as soon as it next runs Python, so it must own its arguments.
    """
    outcome: list[tuple[Any, BaseException | None]] = []

    def work() -> None:
        try:
            outcome.append((function(*arguments), None))
        except BaseException as error:
            outcome.append((None, error))

    thread = threading.Thread(target=work, daemon=True, name="assim-member")
    with _watchdog(10 * seconds + 60):
        thread.start()
        thread.join(seconds)
    if not outcome:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
        )
        thread.join(0.1)
        raise Overdue(f"no result within the timeout of {seconds:g} s")
    result, error = outcome[0]
    if error is not None:
        raise error
    return result


_watched: list[None] = []


@contextmanager
def _watchdog(seconds: float) -> Iterator[None]:
    """Compiled code that hangs while it holds the GIL freezes every thread but faulthandler's."""
    _watched.append(None)
    faulthandler.dump_traceback_later(seconds, exit=True, file=2)
    try:
        yield
    finally:
        _watched.pop()
        if not _watched:
            faulthandler.cancel_dump_traceback_later()
