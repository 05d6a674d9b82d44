"""Maps of a variable's mean, spread and increment."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import Collection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from assim.diagnostics.departures import observation_scores
from assim.diagnostics.panels import WIDTH, every, label, literal, panels, time_axis, title
from assim.diagnostics.results import Result, group, observation_edges, opened, state_names
from assim.docstrings import inherit_parameters
from assim.errors import InputError, check_choice
from assim.state.meanings import classify
from assim.store.input.catalogue import describe_time

_MOST_CELLS = 700  # along a side
_MOST_MARKS = 300


def _axis_of(found: xr.DataArray, name: Hashable) -> str:
    """x, y, vertical, or nothing."""
    meaning = classify(str(name), found[name].variable)
    if meaning.kind == "cartesian":
        return meaning.axis
    return {"longitude": "x", "latitude": "y", "vertical": "vertical"}.get(meaning.kind, "")


def _surface(found: xr.DataArray, dim: Hashable) -> int:
    levels = found[dim]
    if levels.dtype.kind not in "iuf":
        return 0
    pressure = classify(str(dim), levels.variable).quantity == "pressure"
    return int(np.argmax(levels.values) if pressure else np.argmin(np.abs(levels.values)))


def _scattered(found: xr.DataArray, dim: Hashable) -> list[Hashable]:
    """The two coordinates of unstructured points along `dim`, if it has them."""
    along = {_axis_of(found, name): name for name, own in found.coords.items() if own.dims == (dim,)}
    return [along["x"], along["y"]] if {"x", "y"} <= along.keys() else []


def _choose(
    found: xr.DataArray, cycle: int | None, at: Mapping[str, int]
) -> tuple[dict[Hashable, int | slice], list[Hashable]]:
    """The indices to take, and the coordinates across and up the picture."""
    for dim, index in at.items():
        check_choice("dimension", dim, map(str, found.dims[1:]))
        if not isinstance(index, int) or not -found.sizes[dim] <= index < found.sizes[dim]:
            raise InputError(f"{dim} has {found.sizes[dim]} points, so there is none at index {index!r}")
    free = [dim for dim in found.dims[1:] if dim not in at]
    if not free:
        raise InputError(f"{found.name!r} has no dimension left to map; use plot_series")
    rank = {"x": 3, "y": 2, "": 1}
    ranked = sorted(free, key=lambda dim: (found.sizes[dim] > 1, rank.get(_axis_of(found, dim), 0)))
    points = next((dim for dim in free if _scattered(found, dim)), None)
    shown = [points] if points else [dim for dim in ranked[:-3:-1] if found.sizes[dim] > 1] or ranked[-1:]
    taken: dict[Hashable, int | slice] = {dim: _surface(found, dim) for dim in free if dim not in shown}
    taken.update(at.items())
    taken |= {dim: every(found.sizes[dim], 50_000 if points else _MOST_CELLS) for dim in shown}
    if points or len(shown) == 2:
        taken["time"] = -1 if cycle is None else cycle
        return taken, _scattered(found, points) if points else shown
    return taken | {"time": every(found.sizes["time"], _MOST_CELLS)}, ["time", *shown]


def _positions(field: xr.DataArray, name: Hashable, axis: Axis) -> np.ndarray:
    if name == "time":
        return time_axis(field["time"].values, axis)
    values = field[name].values
    numeric = name in field.coords and values.dtype.kind in "iuf"
    known = numeric and (field.ndim == 1 or abs(np.sign(np.diff(values)).sum()) == len(values) - 1)
    axis.set_label_text(label(field[name]) if known else literal(f"{name} (index)"), fontsize=9)
    return values if known else np.arange(len(values))


def _draw(axes: Axes, field: xr.DataArray, names: list[Hashable], colours: str) -> None:
    across, up = _positions(field, names[0], axes.xaxis), _positions(field, names[1], axes.yaxis)
    norm = Normalize(*_limits(field, centred=colours == "RdBu_r"))
    drawn: Collection
    if field.ndim == 1:
        size = np.clip(30_000 / field.size, 1, 60)
        drawn = axes.scatter(across, up, size, field.values, cmap=colours, norm=norm, lw=0, rasterized=True)
    else:
        values = field.transpose(*names[::-1]).values
        drawn = axes.pcolormesh(
            across, up, values, shading="nearest", cmap=colours, norm=norm, rasterized=True
        )
    if classify(str(names[1]), field[names[1]].variable).quantity in ("depth", "pressure"):
        axes.yaxis.set_inverted(field[names[1]].values.max() > 0)
    axes.set_facecolor("#c9c9c9")
    axes.figure.colorbar(drawn, ax=axes, pad=0.015, aspect=14).ax.tick_params(labelsize=8.5)


def _limits(field: xr.DataArray, centred: bool) -> tuple[float, float]:
    values = field.values[np.isfinite(field.values)]
    if not len(values):
        return 0.0, 1.0
    if centred:
        largest = float(np.quantile(np.abs(values), 0.998) or np.abs(values).max() or 1)
        return -largest, largest
    return float(values.min()), float(values.max())


def _mark_observations(
    axes: Axes, result: xr.DataTree, field: xr.DataArray, names: list[Hashable], cycle: int
) -> None:
    observations, edges = group(result, "observations"), observation_edges(result)
    cycle %= len(edges) - 1
    labels = [name for name in map(str, observations) if name.startswith("observation_")]
    columns = {name.removeprefix("observation_"): name for name in labels}
    by_axis = {_axis_of(xr.DataArray(0, {name: 0}), name): column for name, column in columns.items()}
    wanted = [columns.get(str(name), by_axis.get(_axis_of(field, name) or "none")) for name in names]
    if None in wanted or not {*names} <= {*field.coords} or edges[cycle + 1] - edges[cycle] > _MOST_MARKS:
        return
    own = observations[[*wanted, "status"]].isel(observation=slice(*edges[cycle : cycle + 2])).compute()
    across, up = (own[name].values for name in wanted)
    if classify(str(names[0]), field[names[0]].variable).kind == "longitude":
        across = (across - min(axes.get_xlim())) % 360 + min(axes.get_xlim())
    axes.autoscale(False)
    for status, face in (("used", "black"), ("passive", "white")):
        rows = own["status"].values == status
        axes.scatter(across[rows], up[rows], s=11, c=face, edgecolors="black", lw=0.5)


@inherit_parameters(observation_scores)
def plot_maps(
    result: Result,
    variable: str | None = None,
    *,
    cycle: int | None = None,
    at: Mapping[str, int] | None = None,
) -> Figure:
    """Map the analysis mean, its spread, the increment and, in a twin experiment, the error.

    If the observations are few, the used ones are black dots on the increment, and the passive ones white.

    Parameters
    ----------
    variable : str, optional
        This variable is drawn. The default is one with the most dimensions.
    cycle : int, optional
        This index along time is drawn, and by default the last. A variable with only one dimension to map
        is drawn against all times instead.
    at : mapping, optional
        It gives an index along other dimensions, as in {"depth": 3}. The default is the level nearest the
        surface.

    Returns
    -------
    matplotlib.figure.Figure
        It has up to four maps, each with a colour bar and at most 700 cells a side.

    Examples
    --------
    >>> import assim
    >>> from assim_adapters.lorenz import Lorenz96
    >>> method = assim.LETKF(members=10, radius=12)
    >>> result = assim.run(Lorenz96(), assim.Twin(error_std=1.0), method, times=[0.05, 0.1])
    >>> assim.diagnostics.plot_maps(result, "x").savefig("maps.png")
    """
    with opened(result) as tree:
        root, cycles = group(tree, "/"), tree.sizes["time"]
        variable = max(state_names(tree), key=lambda name: root[name].ndim) if variable is None else variable
        check_choice("variable", variable, state_names(tree))
        if cycle is not None and not (isinstance(cycle, int) and -cycles <= cycle < cycles):
            raise InputError(f"cycle must be an index into the {cycles} cycles, not {cycle!r}")
        taken, names = _choose(root[variable], cycle, at or {})
        mean = root[variable].isel(taken).compute()
        fields = {
            "analysis mean": (mean, "viridis"),
            "spread": (root[f"{variable}_spread"].isel(taken).compute(), "magma"),
        }
        if variable in (forecast := group(tree, "forecast")):
            fields["increment: analysis − forecast"] = mean - forecast[variable].isel(taken).values, "RdBu_r"
        if variable in (truth := group(tree, "truth")):
            fields["error: analysis − truth"] = mean - truth[variable].isel(taken).values, "RdBu_r"
        tall = 0.7 if "time" in names or mean.ndim == 1 else mean.sizes[names[1]] / mean.sizes[names[0]]
        columns = 1 if tall < 0.3 else 2 if len(fields) == 4 and tall < 1.2 else len(fields)
        height = float(np.clip(0.7 * WIDTH / columns * tall + 0.7, 1.7, 4.2))
        figure, axes = panels(len(fields) // columns, columns, height, sharex=True, sharey=True)
        for one, (heading, (field, colours)) in zip(axes.flat, fields.items(), strict=True):
            _draw(one, field, names, colours)
            title(one, heading if columns < 4 else heading.partition(":")[0])
            if heading.startswith("increment") and "time" not in names:
                _mark_observations(one, tree, mean, names, -1 if cycle is None else cycle)
            one.label_outer()
        indices = {dim: index for dim, index in taken.items() if isinstance(index, int)}
        fixed = [f"{dim} {describe_time(root[dim].values[index])}" for dim, index in indices.items()]
        figure.suptitle(", ".join([label(mean), *map(literal, fixed)]), x=0.005, ha="left", fontweight="bold")
    return figure
