"""Run another program, without a shell, and say why it failed."""

import os
import shlex
import signal
import subprocess
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import assim

# HDF5 is not thread-safe, and a child that was forked while a file was open would hold that file's lock.
FILES = threading.Lock()
LOG = "assim.log"
_GRACE = 5.0  # seconds from SIGTERM to SIGKILL; a launcher needs them to end its tasks
_TAIL_BYTES, _TAIL_LINES = 2000, 8
# With these, an MPI program would take itself for a rank of the job that started it.
_OUR_RANK = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_")


def _end(process: subprocess.Popen[bytes]) -> None:
    """The program and all that it started."""
    for number in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, number)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE)


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> str | None:
    """What went wrong, if anything."""
    try:
        # With a limit, `wait` polls, which lets a member's own time-out interrupt it.
        code = process.wait(1e9 if timeout is None else timeout)
    except BaseException as error:
        _end(process)
        if not isinstance(error, subprocess.TimeoutExpired):
            raise
        return f"ran past its timeout of {timeout:g} s"
    if code < 0:
        return f"was ended by signal {-code} ({signal.strsignal(-code)})"
    return f"exited with code {code}" if code else None


def failure(program: str, what: str, folder: Path, offset: int) -> assim.InputError:
    """`offset` is where this call's part of the log begins."""
    with (folder / LOG).open("rb") as log:
        log.seek(max(offset, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
        lines = [line.strip() for line in log.read().decode(errors="replace").splitlines() if line.strip()]
    tail = "".join(letter if letter.isprintable() else " " for letter in " | ".join(lines[-_TAIL_LINES:]))
    return assim.InputError(
        f"{program} {what}; {folder / LOG} " + (f"ends: {tail}" if tail else "has nothing from it")
    )


def run_logged(
    program: str, words: Sequence[str], folder: Path, environment: Mapping[str, str], timeout: float | None
) -> int:
    """Gives the `offset` for a later `failure`."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(_OUR_RANK)}
    with (folder / LOG).open("ab", buffering=0) as log:
        log.write(os.fsencode(f"--- {shlex.join(words)}\n"))
        offset = log.tell()
        try:
            with FILES:
                process = subprocess.Popen(
                    words,
                    cwd=folder,
                    env=inherited | {"PWD": str(folder.absolute())} | dict(environment),
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=subprocess.STDOUT,
                    process_group=0,
                )
        except OSError as error:
            raise assim.InputError(f"cannot start {words[0]}: {error.strerror}") from None
        if what := _wait(process, timeout):
            raise failure(program, what, folder, offset)
    return offset
