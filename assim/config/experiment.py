"""The experiment file: read it, change it by --set, check it, and turn it into the arguments of `run`."""

import datetime
import re
import tomllib
import typing
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, NotRequired, TypedDict, TypeVar

import cftime
import numpy as np
import pandas as pd
import pydantic
from pydantic import Field

from assim.api.arguments import Model
from assim.config.observations_table import ObservationsTable
from assim.config.registry import build, build_method, find_model, from_folder
from assim.config.tables import Named, Table
from assim.config.twin_table import TwinTable
from assim.errors import InputError, check_positive, suggest
from assim.methods.base import Method
from assim.models.contracts.failures import OnFailure
from assim.observations.readers.large_table import LargeTable
from assim.observations.readers.text import read_text
from assim.runtime.twin import Twin
from assim.state.clock import TimeLike, TimesLike, as_times
from assim.store.output.chunking import Chunking

TomlTime = int | float | datetime.datetime | datetime.date | str
_MOST_CYCLES = 10**8
_Times = TypeVar("_Times", bound=TomlTime | list[TomlTime] | None)


class Arguments(TypedDict):
    """What an experiment assimilates, and how: the keywords that `run` and `parse_setup` share."""

    method: Method
    model: Model
    observations: pd.DataFrame | LargeTable | Twin | None
    start: TimeLike | None
    times: TimesLike | None
    seed: int
    keep_members: str | TimesLike | None
    on_failure: NotRequired[OnFailure]


class TimeTable(Table):
    start: TomlTime | None = None
    times: list[TomlTime] | None = None
    step: int | float | str | None = None
    cycles: Annotated[int, Field(gt=0, le=_MOST_CYCLES)] | None = None
    calendar: str | None = None

    def in_calendar(self, times: _Times, key: str) -> _Times | cftime.datetime | np.ndarray:
        """As they are, unless a calendar is named."""
        if self.calendar is not None and (self.start is None or isinstance(self.start, int | float)):
            raise InputError("time.calendar needs time.start to be a date")
        if self.calendar is None or times is None or times in ("all", "last"):
            return times
        dates = as_times(times, key, self.calendar)
        return dates if isinstance(times, list) else dates[0]

    def analysis_times(self) -> TimesLike | None:
        if self.step is None and self.cycles is None:
            return self.in_calendar(self.times, "time.times")
        if self.step is None or self.cycles is None or self.times is not None:
            raise InputError("[time] takes either times, or both step and cycles")
        start, counts = as_times(self.start or 0, "time.start", self.calendar), np.arange(1, self.cycles + 1)
        if start.dtype.kind in "if":
            check_positive("time.step, unless time.start is a date,", self.step)
            return start + counts * self.step
        spelt = isinstance(self.step, str) and any(map(str.isalpha, self.step))
        step = pd.to_timedelta(self.step if spelt else "NaT", errors="coerce")
        if not step > pd.Timedelta(0):
            raise InputError(f"time.step must be a duration such as '6 h' or '1 day', not {self.step!r}")
        if start.dtype.kind == "O":
            return start + counts.astype(object) * step.to_pytimedelta()
        if int(start[0].astype(np.int64)) + self.cycles * step.value >= 2**63:
            raise InputError('the run would pass the year 2262; set time.calendar = "proleptic_gregorian"')
        return start + counts * step.to_timedelta64()


class OutputTable(Table):
    path: str | None = None
    keep_members: str | list[TomlTime] | None = None
    checkpoint_every: int | str = "auto"
    zarr_format: int | None = None
    chunks: dict[str, int] | None = None
    shards: dict[str, int] | None = None

    def chunking(self) -> Chunking:
        return Chunking(self.zarr_format, self.chunks, self.shards)


class OnFailureTable(Table):
    retries: int = 0
    replace: float = 0.0
    timeout: float | None = None


class Experiment(Table):
    seed: int = 1
    backend: str = "local"
    workers: int | None = None
    model: Named
    method: Named
    observations: ObservationsTable | None = None
    twin: TwinTable | None = None
    time: TimeTable = TimeTable()
    output: OutputTable = OutputTable()
    on_failure: OnFailureTable | None = None
    jobqueue: Named | None = None

    def output_path(self, path: Path, given: Path | None) -> Path:
        """`path` is the experiment file's, and `given` comes from --output."""
        if given is None and self.output.path is None:
            raise InputError(f"{path}: missing key 'output.path'; add it, or give --output")
        return given or from_folder(str(self.output.path), path.parent)

    def check_model_and_method(self, folder: Path) -> None:
        """Names and keys only: a model may be too large to build on a login node."""
        build_method(self.method.name, self.method.model_extra or {}, folder)
        find_model(self.model.name, folder)
        self.output.chunking()

    def arguments(self, path: Path) -> Arguments:
        """`path` is the experiment file's."""
        folder, time = path.parent, self.time
        try:
            method = build_method(self.method.name, self.method.model_extra or {}, folder)
            factory = find_model(self.model.name, folder)
            model = build(factory, self.model.model_extra or {}, "model", folder)
            given = Arguments(
                method=method,
                model=model,
                observations=self._observations(factory, model, folder),
                start=time.in_calendar(time.start, "time.start"),
                times=time.analysis_times(),
                seed=self.seed,
                keep_members=time.in_calendar(self.output.keep_members, "output.keep_members"),
            )
            if self.on_failure:
                given["on_failure"] = build(OnFailure, dict(self.on_failure), "on_failure", folder)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return given

    def _observations(
        self, factory: Callable, model: Model, folder: Path
    ) -> pd.DataFrame | LargeTable | Twin | None:
        if self.observations and self.twin:
            raise InputError("give [observations] or [twin], not both")
        if self.observations:
            return self.observations.read(model, folder)
        if not self.twin:
            return None
        keys = self.model.model_extra or {}
        return self.twin.build(lambda changes: build(factory, keys | changes, "twin.truth", folder), folder)


def apply_setting(setting: str, content: dict[str, Any]) -> None:
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes KEY=VALUE, such as method.members=40, not {setting!r}")
    *tables, last = key.strip().split(".")
    for table in tables:
        content = content.setdefault(table, {})
        if not isinstance(content, dict):
            raise InputError(f"--set {setting}: {table} is not a table")
    try:
        content[last] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:  # the shell has eaten the quotes
        content[last] = text.strip()


def _table_at(location: Sequence[int | str]) -> tuple[type[Table], list[str]]:
    """The innermost table on a path of keys, and the path as far as its key."""
    table: type[Table] = Experiment
    for depth, key in enumerate(location, 1):
        field = table.model_fields.get(str(key))
        kinds = (field.annotation, *typing.get_args(field.annotation)) if field else ()
        inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Table)]
        if not inner or depth == len(location):
            break
        table = inner[0]
    return table, [str(key) for key in location[:depth]]


def _explain(error: pydantic.ValidationError) -> str:
    # A misspelt key also shows up as a missing one, and the misspelling is the cause.
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    table, keys = _table_at(fault["loc"])
    key = ".".join(keys)
    if fault["type"] == "extra_forbidden":
        return f"unknown key {key!r}; {suggest(keys[-1], table.model_fields)}"
    if fault["type"] == "missing":
        return f"missing key {key!r}" if len(keys) > 1 else f"missing table [{key}]"
    wanted = "it should be a table" if fault["type"] == "model_type" else fault["msg"].lower()
    return f"{key} is {fault['input']!r}: {wanted}"


def _unseen_cause(text: str, error: Exception) -> str:
    """What a copy from a web page or a word processor leaves on the faulty line."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    odd = re.search("[\xa0\u200b\u3000“”‘’−–]", line.partition("#")[0])
    return f"; that line holds a {unicodedata.name(odd[0]).lower()}, so type it again" if odd else ""


def read_experiment(path: Path, settings: Sequence[str] = ()) -> Experiment:
    text = read_text(path)
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_unseen_cause(text, error)}") from None
    for setting in settings:
        apply_setting(setting, content)
    try:
        return Experiment.model_validate(content)
    except pydantic.ValidationError as error:
        raise InputError(f"{path}: {_explain(error)}") from None
