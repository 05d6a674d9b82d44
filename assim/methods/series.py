"""What every method on a state-space model shares: its data, and the form of its output."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError, check_between
from assim.methods.base import Setup, Steps, digest_rows
from assim.models.state_space import check_state_space
from assim.observations.located import STATUS_NAMES, Status
from assim.observations.series import as_series
from assim.store.schema import ROOT, Placed, Rows, check_names, column

_ROLES = {ROOT: "filtered", "forecast": "predicted", "smoothed": "smoothed", "truth": "true"}


def as_quantiles(quantiles: Any) -> tuple[float, ...]:
    if isinstance(quantiles, str) or np.ndim(quantiles) != 1:
        raise InputError(f"quantiles must be a list such as [0.025, 0.5, 0.975], not {quantiles!r}")
    for quantile in quantiles:
        check_between("each quantile", quantile, 0, 1)
    return tuple(sorted(set(map(float, quantiles))))


class SeriesSteps(Steps):
    """Subclasses set `dimension` and call the helpers below from `groups` and `step`."""

    dimension: int  # of the state

    def __init__(self, setup: Setup, method: str, quantiles: Sequence[float] = ()) -> None:
        check_state_space(setup.model, method)
        self.model, self.quantiles = setup.model, tuple(quantiles)
        self.series = as_series(setup.observations, setup.start, setup.times)
        self.clock = self.series.clock
        self._times, self._time_attrs = self.clock.encode(self.clock.edges[1:])

    def observation_digests(self, done: int) -> np.ndarray:
        return digest_rows(self.series.values[:done])

    @property
    def reported(self) -> int:
        """How many of the state's leading components the output holds."""
        return self.dimension if self.model.variables is None else len(self.model.variables)

    def _arrays(self) -> list[tuple[str, tuple[str, ...], int | slice]]:
        if self.model.variables is None:
            return [("state", ("component",), slice(None))]
        return [(name, (), k) for k, name in enumerate(self.model.variables)]

    def state_group(self, group: str) -> xr.Dataset:
        """Mean, spread and quantiles, for ROOT, "forecast" or "smoothed"; the values alone for "truth"."""
        names = [name for name, _, _ in self._arrays()]
        if self.reported > self.dimension or len(set(names)) < len(names):
            raise InputError(
                f"variables must name at most the state's {self.dimension} components, each once: {names}"
            )
        check_names(names, names)
        sizes = {"time": 0, "component": self.dimension, "quantile": len(self.quantiles)}
        endings = {"": ("mean", ())}
        if group != "truth":
            endings["_spread"] = "standard deviation", ()
            endings |= {"_quantile": ("quantiles", ("quantile",))} if self.quantiles else {}  # type: ignore[dict-item]
        arrays = {}
        for name, own, _ in self._arrays():
            for ending, (what, more) in endings.items():
                dims = ("time", *own, *more)
                long_name = f"true {name}" if group == "truth" else f"{_ROLES[group]} {what} of {name}"
                arrays[name + ending] = dims, np.empty([sizes[dim] for dim in dims]), {"long_name": long_name}
        levels = "quantile", np.array(self.quantiles), {"long_name": "probability", "units": "1"}
        return xr.Dataset(arrays, {"quantile": levels} if "_quantile" in endings else {})

    def state_rows(
        self,
        group: str,
        mean: np.ndarray,
        spread: np.ndarray | None = None,
        quantiles: np.ndarray | None = None,
        first: int | None = None,
    ) -> Rows:
        """mean and spread are (steps, reported or more), and quantiles (steps, reported or more, levels).

        The rows follow those before, unless `first` places them, as a smoother must.
        """
        rows: Rows = {}
        for name, _, component in self._arrays():
            for ending, values in (
                ("", mean),
                ("_spread", spread),
                ("_quantile", quantiles if self.quantiles else None),
            ):
                if values is not None:
                    own = np.array(values[:, component])
                    rows[group, name + ending] = own if first is None else Placed(first, own)
        return rows

    def data_groups(self, **diagnostics: xr.Variable) -> dict[str, xr.Dataset]:
        """The groups "observations" and "diagnostics", the latter with the method's own columns."""
        observations = {
            "observation_time": column(
                "observation", self._times.dtype, long_name="time", **self._time_attrs
            ),
            "variable": column(
                "observation", np.array(self.series.names).dtype, long_name="observed variable"
            ),
            "value": column("observation", long_name="observed value"),
            "forecast": column("observation", long_name="predicted mean of the observation"),
            "forecast_spread": column("observation", long_name="predicted standard deviation of its signal"),
            "analysis": column("observation", long_name="filtered mean of its signal"),
            "status": column("observation", STATUS_NAMES.dtype, long_name="what became of the observation"),
        }
        shared = {
            "log_likelihood": column("time", long_name="log-likelihood of this step's observations"),
            "observations_used": column("time", np.int64, long_name="observations used"),
            "observations_missing": column("time", np.int64, long_name="observations missing"),
        }
        return {"observations": xr.Dataset(observations), "diagnostics": xr.Dataset(shared | diagnostics)}

    def data_rows(self, first: int, log_likelihood: np.ndarray, **equivalents: np.ndarray) -> Rows:
        """Rows of `data_groups` from step `first`. Equivalents are (steps, k), and NaN if not given."""
        steps = slice(first, first + len(log_likelihood))
        values = self.series.values[steps]
        missing = np.isnan(values)
        columns = {
            "observation_time": np.repeat(self._times[steps], values.shape[1]),
            "variable": np.tile(self.series.names, len(values)),
            "value": values,
            "status": STATUS_NAMES[np.where(missing, Status.MISSING, Status.USED)],
        }
        for name in ("forecast", "forecast_spread", "analysis"):
            columns[name] = equivalents.get(name, np.full(values.shape, np.nan))
        rows: Rows = {("observations", name): np.array(found).reshape(-1) for name, found in columns.items()}
        rows["diagnostics", "log_likelihood"] = np.array(log_likelihood)
        rows["diagnostics", "observations_used"] = (~missing).sum(axis=1)
        rows["diagnostics", "observations_missing"] = missing.sum(axis=1)
        return rows
