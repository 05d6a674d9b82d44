"""Any program that reads and writes NetCDF restart files, as a model."""

import glob
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import xarray as xr

import assim
from assim_adapters._common import require_positive
from assim_adapters._perturbing import check_perturbation, perturbed
from assim_adapters._processes import FILES, failure, run_logged
from assim_adapters._templates import (
    RESERVED,
    check_parameters,
    fill,
    names_in,
    placeholders,
    read_template,
    write_filled,
)

# Restart files get this time of last change, so that a program that leaves them alone is found out.
_UNTOUCHED = 10**18


@dataclass(frozen=True)
class Executable(assim.Simulation):
    """A program that reads and writes NetCDF restart files, as a model.

    Each member has a folder, in which the program is run once a cycle. No shell is involved. Templates,
    arguments, `environment`, `initial_restart` and `new_restart` may hold the placeholders ${start}, ${end},
    ${duration}, ${member}, ${number} and ${seed}, with a format as in ${number:03d}. The three times are
    unknown to the initial state.

    Parameters
    ----------
    directory : path
        The folder of the files that the other settings name. It is only read.
    command : sequence of str
        The program and its arguments. A program written with a slash is taken from `directory`, or from the
        member's folder if it is one of the templates.
    restart : str or sequence of str
        The NetCDF file, or files, that the program starts from and then writes again.
    variables : sequence of str
        The variables to assimilate into. All else in the folder is left to the program.
    new_restart : str or sequence of str, optional
        For each restart file, the name under which the program writes it, if that is another.
    initial_restart : str or sequence of str, optional
        For each restart file, the file that a member starts from. By default it is the one of the same name.
    initial_command : sequence of str, optional
        A program that writes the first restart files, in the place of `initial_restart`.
    initial_std : mapping of str to float, optional
        The standard deviation of the noise to add to each of these variables at the start.
    initial_length : float, default 0
        The number of grid points over which that noise is smoothed.
    templates : sequence of str, default ()
        Files to fill in, and put in the member's folder, before each run.
    copy : sequence of str, default ()
        Files or folders of which each member gets a copy at the start.
    link : sequence of str, default ()
        Files or folders that the members share through symbolic links.
    parameters : mapping, optional
        More values for the placeholders.
    environment : mapping of str to str, optional
        More environment variables for the program.
    launcher : sequence of str, default ()
        Words to put before the command, such as ["srun", "--ntasks=4"]. `assim submit` sizes its job
        by them.
    timeout : float, optional
        The seconds after which the program, and all that it started, is ended.
    grid : str or sequence of str, optional
        Files or patterns to take positions, masks and connectivity from, if the restart files lack them.
    coordinates : mapping, optional
        What the coordinates measure, as for `assim.with_coordinates`.
    select : mapping of str to int, optional
        An index along dimensions such as time levels. By default the records give their latest.
    conventions : str, optional
        The model's family, such as "nemo", if its files do not tell it.

    Examples
    --------
    The program `touch` stands for a model in which nothing changes.

    >>> import xarray as xr
    >>> import assim
    >>> from assim_adapters.executable import Executable
    >>> xr.Dataset({"heat": ("x", [1.0, 2.0])}, {"x": [0.0, 1.0]}).to_netcdf("restart.nc")
    >>> model, member = Executable(".", ["touch", "restart.nc"], "restart.nc", ["heat"]), assim.Member(0)
    >>> model.advance(model.initial(member) + 1, 0.0, 1.0, member)["heat"].values
    array([2., 3.])
    """

    directory: Path
    command: Sequence[str]
    restart: str | Sequence[str]
    variables: Sequence[str]
    _: KW_ONLY
    new_restart: str | Sequence[str] | None = None
    initial_restart: str | Sequence[str] | None = None
    initial_command: Sequence[str] | None = None
    initial_std: Mapping[str, float] | None = None
    initial_length: float = 0.0
    templates: Sequence[str] = ()
    copy: Sequence[str] = ()
    link: Sequence[str] = ()
    parameters: Mapping[str, int | float | str] | None = None
    environment: Mapping[str, str] | None = None
    launcher: Sequence[str] = ()
    timeout: float | None = None
    grid: str | Sequence[str] | None = None
    coordinates: Mapping[str, str | Sequence[str]] | None = None
    select: Mapping[str, int] | None = None
    conventions: str | None = None

    thread_safe = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "directory", Path(self.directory).expanduser().absolute())
        if not self.directory.is_dir():
            raise assim.InputError(f"directory {self.directory} is not a folder")
        for key in ("command", "initial_command", "launcher", "templates", "copy", "link"):
            words = getattr(self, key) or ()
            if isinstance(words, str) or not all(isinstance(word, str) for word in words):
                raise assim.InputError(
                    f'{key} must be a list of words, such as ["./model", "-v"], not {words!r}'
                )
        if not self.command or not self.restart:
            raise assim.InputError("command and restart cannot be empty")
        if self.initial_command and self.initial_restart:
            raise assim.InputError("give initial_restart or initial_command, not both")
        for key in ("new_restart", "initial_restart"):
            if len(self._names(key)) != len(self._names("restart")):
                raise assim.InputError(f"{key} must name as many files as restart does")
        check_perturbation(self.initial_std, self.initial_length, self.variables)
        check_parameters(self.parameters)
        if self.timeout is not None:
            require_positive(timeout=self.timeout)
        self._check_files()

    def _check_files(self) -> None:
        written = [*self._names("restart"), *self._names("new_restart"), *self.templates]
        for name in (*written, *self.copy, *self.link):
            if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
                raise assim.InputError(
                    f"{name!r} must lie inside a member's folder; link to it from directory"
                )
        for shared in self.link:
            for name in (name for name in (*written, *self.copy) if Path(name).is_relative_to(shared)):
                raise assim.InputError(f"{name!r} is each member's own, so {shared!r} cannot be in link")
        for name in (*self.templates, *self.copy, *self.link, *self._grids):
            # Path.glob refuses an absolute pattern.
            matches = name in self._grids and glob.glob(name, root_dir=self.directory)  # noqa: PTH207
            if not matches and not (self.directory / name).exists():
                raise assim.InputError(f"cannot read {self.directory / name}: No such file or directory")
        known = dict.fromkeys([*RESERVED, *(self.parameters or ())], "")
        texts = {"command": " ".join([*self.launcher, *self.command, *self._names("new_restart")])}
        for place, text in (
            texts | {name: read_template(self.directory / name) for name in self.templates}
        ).items():
            for name in names_in(text) - known.keys():
                fill(f"${{{name}}}", known, place)

    def _names(self, key: str) -> list[str]:
        names = getattr(self, key) or self.restart
        return [names] if isinstance(names, str) else list(names)

    @property
    def _grids(self) -> list[str]:
        return [self.grid] if isinstance(self.grid, str) else list(self.grid or ())

    def _restarts(self, member: assim.Member) -> list[Path]:
        return [member.workdir / name for name in self._names("restart")]

    def _run(self, command: Sequence[str], values: Mapping[str, object], member: assim.Member) -> int:
        def resolved(words: Sequence[str]) -> list[str]:
            words = [fill(word, values, "command") for word in words]
            if not words or "/" not in words[0]:
                return words
            filled = Path(words[0]) in map(Path, self.templates)
            return [str((member.workdir.absolute() if filled else self.directory) / words[0]), *words[1:]]

        environment = {
            name: fill(text, values, "environment") for name, text in (self.environment or {}).items()
        }
        words = resolved(self.launcher) + resolved(command)
        return run_logged(command[0], words, member.workdir, environment, self.timeout)

    def _files(self, member: assim.Member) -> assim.RestartFiles:
        grid = [self.directory / name for name in self._grids] or None
        return assim.RestartFiles(
            self._restarts(member), grid, self.conventions, self.coordinates, self.select
        )

    def _read(self, member: assim.Member, like: xr.Dataset | None = None) -> xr.Dataset:
        with FILES:
            return self._files(member).read(self.variables, like)

    def initial(self, member: assim.Member) -> xr.Dataset:
        folder, values = member.workdir, placeholders(member) | dict(self.parameters or {})
        for name in (*self._names("restart"), *self.templates, *self.copy, *self.link):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name in self.link:
            (folder / name).unlink(missing_ok=True)
            (folder / name).symlink_to(self.directory / name)
        for name in self.copy:
            if (self.directory / name).is_dir():
                shutil.copytree(self.directory / name, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(self.directory / name, folder / name)
        if self.initial_command:
            for name in self.templates:  # those that need no times
                if names_in(read_template(self.directory / name)) <= values.keys():
                    write_filled(self.directory / name, folder / name, values)
            offset = self._run(self.initial_command, values, member)
            for path in (path for path in self._restarts(member) if not path.exists()):
                raise failure(self.initial_command[0], f"did not write {path.name}", folder, offset)
        for name, path in zip(self._names("initial_restart"), self._restarts(member), strict=True):
            if not self.initial_command:
                source = self.directory / fill(name, values, "initial_restart")
                if not source.is_file():
                    raise assim.InputError(f"cannot read {source}: No such file or directory")
                shutil.copyfile(source, path)
            elif path.is_symlink():  # an analysis must never reach the user's original
                shutil.copyfile(path, own := path.with_name(f"{path.name}.own"))
                own.replace(path)
        return perturbed(self._read(member), self.initial_std, self.initial_length, member.rng)

    def advance(self, state: xr.Dataset, start: Any, end: Any, member: assim.Member) -> xr.Dataset:
        folder, restarts = member.workdir, self._restarts(member)
        values = placeholders(member, start, end) | dict(self.parameters or {})
        with FILES:
            self._files(member).write(state, self.variables)
        for name in self.templates:
            write_filled(self.directory / name, folder / name, values)
        written = [folder / fill(name, values, "new_restart") for name in self._names("new_restart")]
        for path in filter(Path.exists, written):
            os.utime(path, ns=(_UNTOUCHED, _UNTOUCHED))
        offset = self._run(self.command, values, member)
        for path, restart in zip(written, restarts, strict=True):
            if not path.exists() or path.stat().st_mtime_ns == _UNTOUCHED:
                what = f"did not write {path.name} (if it uses another name, set new_restart)"
                raise failure(self.command[0], what, folder, offset)
            path.replace(restart)
        try:
            return self._read(member, state)
        except assim.InputError as error:
            raise failure(self.command[0], f"left a bad restart file: {error}", folder, offset) from None
