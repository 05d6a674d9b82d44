"""What the plots share. Figures are made without pyplot, so they need no display and are never left open."""

from typing import Any

import matplotlib.dates
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

FORECAST, ANALYSIS, SMOOTHED, TRUTH, OBSERVED = "#d97706", "#1d62b5", "#16865a", "#111111", "#8a8f98"
MOST_POINTS = 4000  # along a line
WIDTH = 11.0  # inches


def literal(text: object) -> str:
    """Matplotlib would read what lies between two dollar signs as a formula."""
    return str(text).replace("$", r"\$")


def label(found: xr.DataArray) -> str:
    units = found.attrs.get("units")
    units = {"degrees_east": "°E", "degrees_north": "°N"}.get(str(units), units)
    return literal(f"{found.name} ({units})" if units not in (None, "", "1") else found.name)


def panels(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    """`height` is of one row. The axes come as a 2-D array."""
    figure = Figure(figsize=(WIDTH, rows * height + 0.4), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for one in axes.flat:
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=8.5)
    return figure, axes


def time_axis(times: np.ndarray, axis: Any = None) -> np.ndarray:
    """Values to plot against; other calendars go as years with a fraction. It also dresses `axis`."""
    if times.dtype.kind == "O":
        starts = [time.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0) for time in times]
        pairs = zip(times, starts, strict=True)
        values = np.array(
            [t.year + (t - start) / (start.replace(year=t.year + 1 or 1) - start) for t, start in pairs]
        )
    else:
        values = times
    if axis is not None and times.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=8)
        axis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))
    elif axis is not None:
        axis.set_label_text("year" if times.dtype.kind == "O" else "time")
    return values


def every(size: int, most: int = MOST_POINTS) -> slice:
    return slice(None, None, max(1, -(-size // most)))


def line(axes: Any, times: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Gaps are bridged. A long series is drawn through its extremes, so that no spike is lost."""
    known = np.isfinite(values).nonzero()[0]
    if len(known) > MOST_POINTS:
        runs = np.array_split(known, MOST_POINTS // 2)
        known = np.unique([(run[values[run].argmin()], run[values[run].argmax()]) for run in runs])
    if len(known):
        marker = "o" if len(known) < 30 else None
        axes.plot(
            time_axis(times[known], axes.xaxis),
            values[known],
            **{"lw": 1.2, "marker": marker, "ms": 3} | style,
        )


def legend(axes: Any) -> None:
    """Above the axes on the right, where it hides no data."""
    if axes.get_legend_handles_labels()[0]:
        axes.legend(
            loc="lower right", bbox_to_anchor=(1, 0.98), ncols=6, frameon=False, fontsize=8.5, borderaxespad=0
        )


def title(axes: Any, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=10)
