"""What a run on a simulation records: the output's groups, and each cycle's rows."""

from functools import lru_cache, partial

import numpy as np
import xarray as xr

from assim.diagnostics import plausibility
from assim.diagnostics.divergence import DivergenceWatch
from assim.diagnostics.scores import TRUE_STATE, Scores
from assim.diagnostics.unmasked_land import warn_of_unmasked_land
from assim.ensemble.equivalents import Comparison, Outcome, Sample
from assim.ensemble.regions import ANALYSIS_MEAN, ANALYSIS_SPREAD, SUMMARY
from assim.ensemble.resident import ResidentEnsemble
from assim.ensemble.row_table import BLOCK, joined
from assim.errors import InputError
from assim.kernels.scores import add_signal, rank_and_score
from assim.methods.analyser import Analyser
from assim.models.distributions.observation_errors import Noise, add_noise
from assim.observations.located import STATUS_NAMES, Located
from assim.parallel.interface import Station
from assim.runtime.observation_source import ObservationSource
from assim.state.layout import Layout
from assim.store.output.schema import ROOT, Placed, Rows, column, field_group, on_the_grid, spread_attrs
from assim.streams import Purpose, Streams

_STATUSES = tuple(STATUS_NAMES.tolist())
_OBSERVATION_NAMES = {
    "row": "row of the input table, counted from 0",
    "variable": "observed variable",
    "value": "observed value",
    "error_std": "standard deviation of the observation error",
    "forecast": "equivalent in the forecast mean",
    "forecast_spread": "spread of the forecast equivalents",
    "analysis": "equivalent in the analysis mean",
    "rank": "how many forecast equivalents, with observation noise added, lie below the value; else -1",
    "crps": "fair continuous ranked probability score of those equivalents",
    "bias": "offset that was taken from the value",
    "status": "what became of the observation",
}


@lru_cache
def _as_array(names: tuple[str, ...], narrow: bool) -> np.ndarray:
    return np.array(names, bytes if narrow and "".join(names).isascii() else str)


def observation_columns(
    observations: Located, outcome: Outcome | None, narrow: bool = False
) -> dict[str, np.ndarray]:
    """Without an outcome, the columns have no rows.

    `narrow` text is bytes, at a quarter of the size, for the output to widen chunk by chunk.
    """
    if outcome is None:
        observations = observations[0:0]
        forecast = spread = analysed = np.empty(0)
    else:
        observations = outcome.observations
        forecast, spread, analysed = outcome.comparison.mean, outcome.comparison.spread, outcome.analysed
    return observations.labels | {
        "variable": _as_array(observations.operator.names, narrow).take(observations.operator.variable),
        "value": observations.value,
        "error_std": observations.error_std,
        "forecast": forecast,
        "forecast_spread": spread,
        "analysis": analysed,
        "status": _as_array(_STATUSES, narrow).take(observations.status),
    }


def _vertical_units(layout: Layout) -> dict[str, str]:
    """The columns of depths, heights and pressures hold them in the units of the levels."""
    found: dict[str, set[str | None]] = {}
    for own in (own for grid in layout.grids for own in (*grid.levels, *grid.verticals) if own.quantity):
        for word in ("pressure",) if own.quantity == "pressure" else ("depth", "height"):
            found.setdefault(f"observation_{word}", set()).add(own.units)
    return {name: str(*units) for name, units in found.items() if len(units) == 1 and all(units)}


def observation_group(columns: dict[str, np.ndarray], layout: Layout) -> xr.Dataset:
    group = xr.Dataset(
        {
            name: ("observation", values, {"long_name": _OBSERVATION_NAMES.get(name, name.replace("_", " "))})
            for name, values in columns.items()
        }
    )
    for name, units in _vertical_units(layout).items():
        if name in group:
            group[name].attrs["units"] = units
    return group


def _no_ranks(count: int) -> dict[str, np.ndarray]:
    return {"rank": np.empty(count, np.int32), "crps": np.empty(count)}


class Recorder:
    def __init__(self, analyser: Analyser, source: ObservationSource, kept: frozenset[int]) -> None:
        self._analyser, self._source, self._kept = analyser, source, kept
        self._layout, self._noise = analyser.ensemble.layout, analyser.noise
        self._scores = Scores(self._layout, with_truth=source.truth is not None)
        self._times, self._time_attrs = source.clock.encode(source.clock.edges[1:])
        self._watch = DivergenceWatch()
        self._minds_outliers = self._noise is None  # another law may expect them

    def groups(self) -> dict[str, xr.Dataset]:
        layout, windows = self._layout, self._source.windows
        groups = {
            ROOT: field_group(layout, "analysis", spread_attrs),
            "forecast": field_group(layout, "forecast", spread_attrs),
            "observations": observation_group(
                observation_columns(windows.sample, None) | _no_ranks(0), layout
            ),
            "diagnostics": self._scores.group(),
        }
        groups["observations"]["observation_time"].attrs |= windows.time_attrs
        if self._source.truth is not None:
            groups["truth"] = field_group(layout, "truth")
        members, bias = self._analyser.ensemble.members, self._analyser.bias
        if not isinstance(self._analyser.ensemble, ResidentEnsemble):  # the settings may not say
            groups["observations"]["rank"].attrs["members"] = members
        if self._analyser.ring.lag:
            groups["smoothed"] = field_group(layout, "smoothed", spread_attrs)
        if self._kept:
            groups["members"] = field_group(layout, "analysis", members=members).assign_coords(
                member_time=column("member_time", self._times.dtype, long_name="time", **self._time_attrs)
            )
        for (group, name), variable in (self._analyser.columns() | (bias.columns() if bias else {})).items():
            if group not in groups:
                continue
            if name in groups[group].variables:
                raise InputError(f"the output cannot hold a variable named {name!r}; rename it in the model")
            if (field := name.rpartition("_")[0]) in layout.variables and group == ROOT:
                variable = on_the_grid(variable, groups[ROOT].variables[field])
            groups[group][name] = variable
        return groups

    def rows(self, outcome: Outcome, cycle: int) -> Rows:
        observations, truth = outcome.observations, self._source.truth
        columns = observation_columns(observations, outcome, narrow=len(observations) > BLOCK)
        columns |= self._ranks(outcome.comparison, cycle)
        rows: Rows = {("observations", name): values for name, values in columns.items()}
        regions = self._analyser.regions
        for name in self._layout.variables:
            for row, key in enumerate(
                [("forecast", name), ("forecast", f"{name}_spread"), (ROOT, name), (ROOT, f"{name}_spread")]
            ):
                rows[key] = regions.rows(SUMMARY, [(name, row)])
        if truth is not None:
            regions.collect(TRUE_STATE, {name: truth.patches(name) for name in self._layout.variables}, 1)
            for name in self._layout.variables:
                own = regions.rows(TRUE_STATE, [(name, 0)])
                rows["truth", name] = own.copy() if isinstance(own, np.ndarray) else own
        rows |= self._scores(regions, observations, columns, outcome.log_likelihood())
        if self._watch.has_diverged(ratio := rows["diagnostics", "innovation_ratio"].item()):
            self._watch.warn(ratio, self._source.clock.describe(cycle))
        if cycle == 0:
            plausibility.warn_of_equal_members(regions)
            warn_of_unmasked_land(regions, self._layout)
        if self._minds_outliers and plausibility.may_be_absurd(ratio, len(observations)):
            when = f" in {self._source.clock.describe(cycle)}"
            self._minds_outliers = not plausibility.warn_of_absurd_departure(outcome, when)
        if cycle in self._kept:
            rows |= {
                ("members", "member_time"): self._times[cycle : cycle + 1]
            } | self._analyser.member_rows()
        return rows | outcome.extra | self._smoothed(cycle)

    def _smoothed(self, cycle: int) -> Rows:
        rows: Rows = {}
        for name in self._layout.variables if self._analyser.ring.lag else ():
            first, copies = self._analyser.ring.finished(cycle, name)
            for ending, row in (("", ANALYSIS_MEAN), ("_spread", ANALYSIS_SPREAD)) if copies else ():
                rows["smoothed", name + ending] = Placed(
                    first, self._analyser.regions.rows(SUMMARY, [(own, row) for own in copies])
                )
        return rows

    def _ranks(self, comparison: Comparison, cycle: int) -> dict[str, np.ndarray]:
        found = comparison.by_block(partial(_rank, self._noise, comparison.weights, self._source.seed, cycle))
        if len(found) == 1:
            return found[0]
        return {name: joined([own[name] for own in found]) for name in found[0]}


def _rank(
    noise: Noise,
    weights: np.ndarray | None,
    seed: int,
    cycle: int,
    station: Station,
    sample: Sample,
    signal: np.ndarray,
) -> dict[str, np.ndarray]:
    """For one block of the observations, which has random numbers of its own."""
    if (key := f"streams of seed {seed}") not in station.kept:
        station.kept[key] = Streams(seed)
    observations, block = (
        sample.observations,
        sample.rows.start // BLOCK if isinstance(sample.rows, slice) else 0,
    )
    rng, signal = (
        station.kept[key].at(Purpose.RANKING, cycle, block),
        signal if sample.scale is None else signal + sample.mean,
    )
    if weights is not None:
        signal = signal[rng.choice(len(signal), len(signal), p=weights)]
    if noise is None:
        add_signal(draws := rng.standard_normal(signal.shape[::-1]), observations.error_std, signal)
    else:
        draws = add_noise(noise, observations, signal.T, rng)
    draws.sort(axis=1)
    columns = _no_ranks(len(observations))
    rank_and_score(draws, observations.value, columns["rank"], columns["crps"])
    return columns
