"""One analysis of an ensemble, wherever its members are kept."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np
import xarray as xr

from assim.errors import check_choice
from assim.kernels.ensemble.spread import rotation_from
from assim.methods.bounds import read_bounds
from assim.methods.comparison import ANALYSIS_MEAN, Outcome
from assim.methods.ensemble import adaptive
from assim.methods.ensemble.innovations import Innovations
from assim.methods.ensemble.placement import Placement
from assim.methods.ensemble.static import AdditiveNoise, read_static, static_block
from assim.methods.ensemble.tile_job import AnalyseTile, Finish, TileResult
from assim.methods.ensemble.updates import Scheme
from assim.methods.smoothing import compact
from assim.observations.located import Located, Operator
from assim.parallel.interface import T, TileJob
from assim.state.geometry import Geometry
from assim.state.layout import Fields, Layout
from assim.state.tiles import Part, Tile, make_tiles
from assim.store.schema import ROOT, column
from assim.store.snapshot import Snapshot
from assim.streams import Purpose, Streams

if TYPE_CHECKING:
    from assim.methods.ensemble.base import EnsembleMethod, Localised

_FEW_TILES = 4


class Ensemble(Protocol):
    layout: Layout
    members: int

    def observe(self, operator: Operator) -> np.ndarray: ...

    def by_tile(self, jobs: Iterable[tuple[Tile, TileJob[T]]]) -> Iterator[T]: ...


class TiledAnalyser:
    """A method's settings, applied to a layout. `copies` names each variable that holds an earlier time of
    another."""

    def __init__(self, method: "Localised", layout: Layout, members: int, copies: Mapping[str, str]) -> None:
        self._layout, self._copies = layout, copies
        self._names = [name for name in layout.variables if name not in copies]
        self._influence = method.influence or {}
        bounds = read_bounds(method.bounds)
        for name in bounds:
            check_choice("variable in bounds", name, self._names)
        for name in (name for changed in self._influence.values() for name in changed):
            check_choice("variable in influence", name, self._names)
        self._bounded = list(bounds)
        self._bounds = bounds | {name: bounds[own] for name, own in copies.items() if own in bounds}
        self.geometry = (
            None if method.radius is None else Geometry(layout, method.radius, method.vertical_radius)
        )
        self.tiles = make_tiles(
            layout, members, self.geometry, {name: self._barred(name) for name in layout.variables}
        )
        self._groups = [self._barred(tile.parts[0].name) for tile in self.tiles]
        self._placements: dict[frozenset[str], tuple[Placement, int]] = {}  # with how often each has served

    def _place(self, group: frozenset[str], points: np.ndarray) -> Placement:
        placement, uses = self._placements.get(group, (None, 0))
        if placement is None or not placement.holds(points):
            placement, uses = Placement(points, self.geometry.metric if self.geometry else None), 0
        elif uses == 1 and len(self.tiles) <= _FEW_TILES:
            for tile in (tile for tile in self.tiles if tile.coordinates):
                placement.keep_search(tile, self._unmasked_columns(tile))
        self._placements[group] = placement, uses + 1
        return placement

    def _unmasked_columns(self, tile: Tile) -> np.ndarray:
        masked = tile.allocate(1)
        for part in tile.parts:
            part.pack(part.of(self._layout.variables[part.name].masked[None]), masked)
        return (~masked[0].all(axis=0)).nonzero()[0]

    def _barred(self, name: str) -> frozenset[str]:
        """The observed variables that may not change this one."""
        name = self._copies.get(name, name)
        return frozenset(observed for observed, changed in self._influence.items() if name not in changed)

    def _by_group(self, innovations: Innovations) -> dict[frozenset[str], Innovations]:
        for name in self._influence:
            check_choice(
                "observed variable in influence",
                name,
                {*self._names, *innovations.observations.operator.names},
            )
        groups = {group: innovations.without(group) for group in dict.fromkeys(self._groups)}
        return {group: own for group, own in groups.items() if len(own.used)}

    def _collect(
        self, results: Iterable[TileResult], parts: list[list[Part]], names: Iterable[str]
    ) -> tuple[Fields, dict[tuple[str, str], np.ndarray], list[np.ndarray | None]]:
        variables, log_factors = self._layout.variables, []
        summary = {name: np.empty((4, *variables[name].shape), variables[name].dtype) for name in names}
        clipped = {("diagnostics", f"clipped_{name}"): np.zeros(1, np.int64) for name in self._bounded}
        total, columns = 0.0, 0
        for result, own in zip(results, parts, strict=True):
            total, columns = total + result.sizes[0], columns + result.sizes[1]
            for part in own:
                part.unpack(result.summary, part.of(summary[part.name]))
            for name in result.clipped.keys() & self._bounded:
                clipped["diagnostics", f"clipped_{name}"] += result.clipped[name]
            log_factors.append(result.log_factors)
        ess = {("diagnostics", "ess"): np.array([total / columns])} if columns else {}
        return summary, clipped | ess, log_factors

    def _observe_mean(self, operator: Operator, summary: Fields) -> np.ndarray:
        return operator({name: summary[name][ANALYSIS_MEAN : ANALYSIS_MEAN + 1] for name in self._names})[0]

    def columns(self) -> dict[tuple[str, str], xr.Variable]:
        """The arrays that `Outcome.extra` has rows for."""
        return {
            ("diagnostics", f"clipped_{name}"): column(
                "time", np.int64, long_name=f"values of {name} set to a bound"
            )
            for name in self._bounded
        }

    def save(self, snapshot: Snapshot) -> None:
        """Put what is carried from one analysis to the next."""

    def restore(self, snapshot: Snapshot) -> None:
        """The reverse of `save`."""


class Analyser(TiledAnalyser):
    def __init__(
        self,
        method: "EnsembleMethod",
        layout: Layout,
        members: int,
        seed: int,
        copies: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(method, layout, members, copies or {})
        self._method, self._members, self._seed = method, members, seed
        self._streams = Streams(seed)
        self._adaptive = method.inflation == "adaptive"
        self._log_factors = [
            np.zeros(tile.allocate(0).shape[2]) if self._adaptive else None for tile in self.tiles
        ]
        self._compacted = [compact(tile, self._names) for tile in self.tiles]
        self._current = [spans[0].stop for spans, _ in self._compacted]
        self._additive = dict(method.additive or {})
        for name in self._additive:
            check_choice("variable in additive", name, self._names)
        self._static = (
            None if method.static is None else read_static(method.static, layout, list(self._additive))
        )

    def __call__(
        self,
        ensemble: Ensemble,
        observations: Located,
        cycle: int = 0,
        when: str = "",
        equivalents: np.ndarray | None = None,
        wanted_copies: Collection[str] = (),
    ) -> Outcome:
        """`equivalents` are given if they were taken before the analysis time."""
        method, earlier = self._method, equivalents is not None
        equivalents = ensemble.observe(observations.operator) if equivalents is None else equivalents
        innovations = Innovations(observations, equivalents, self._place, method.correlation)
        schemes = {group: self._scheme(own, cycle) for group, own in self._by_group(innovations).items()}
        finish = Finish(
            1.0 if self._adaptive else float(method.inflation),
            float(method.relax_perturbations),
            float(method.relax_spread),
            self._bounds,
            self._rotation(cycle) if method.rotate and schemes else None,
            when,
        )
        wanted = dict.fromkeys([*self._names, *wanted_copies])
        compacted = [compact(tile, wanted) for tile in self.tiles] if wanted_copies else self._compacted

        def jobs() -> Iterator[tuple[Tile, AnalyseTile]]:
            for k, (tile, group) in enumerate(zip(self.tiles, self._groups, strict=True)):
                update = schemes[group].for_tile(tile) if group in schemes else None
                noise = self._noise(k, cycle) if update and self._additive else None
                yield (
                    tile,
                    AnalyseTile(
                        update, finish, self._current[k], compacted[k][0], self._log_factors[k], noise
                    ),
                )

        summary, extra, self._log_factors = self._collect(
            ensemble.by_tile(jobs()), [own for _, own in compacted], wanted
        )
        if self._adaptive:
            extra |= self._inflation_rows()
        if earlier:
            return Outcome(innovations, summary, self._analyse_equivalents(innovations, schemes), extra)
        return Outcome(innovations, summary, self._observe_mean(observations.operator, summary), extra)

    def _scheme(self, innovations: Innovations, cycle: int) -> Scheme:
        def perturbations() -> np.ndarray:
            # Drawn for the whole table, so that an observation has the same ones for every variable.
            counted = ~np.isnan(innovations.observations.value)
            draws = self._streams.at(Purpose.PERTURBATION, cycle).standard_normal(
                (counted.sum(), self._members)
            )
            noise = np.zeros_like(innovations.whitened)
            noise[:, :-1] = draws[counted.cumsum()[innovations.used] - 1] / np.sqrt(self._members - 1)
            noise[:, :-1] -= noise[:, :-1].mean(axis=1, keepdims=True)
            return noise

        scheme = self._method.scheme(innovations, perturbations)
        if self._adaptive:
            scheme.evidence = adaptive.evidence(innovations.whitened)
        return scheme

    def _rotation(self, cycle: int) -> np.ndarray:
        normals = self._streams.at(Purpose.ROTATION, cycle).standard_normal((self._members, self._members))
        change = np.empty_like(normals)
        rotation_from(normals, change)
        return change

    def _noise(self, k: int, cycle: int) -> AdditiveNoise | None:
        if not any(part.name in self._additive for part in self.tiles[k].parts):
            return None
        block = None
        if self._static is not None:
            count = len(next(iter(self._static.values())))
            rng = self._streams.at(Purpose.ADDITIVE_INFLATION, cycle, 1 << 63)
            block = static_block(
                self._static, self.tiles[k], rng.choice(count, self._members, count < self._members)
            )
        return AdditiveNoise(self._additive, block, self._seed, cycle, k)

    def _analyse_equivalents(
        self, innovations: Innovations, schemes: Mapping[frozenset[str], Scheme]
    ) -> np.ndarray:
        """The analysis at each observation's own time and place."""
        analysed, observations = innovations.mean.copy(), innovations.observations
        for code, name in enumerate(observations.operator.names):
            rows = ((observations.operator.variable == code) & np.isfinite(analysed)).nonzero()[0]
            if len(rows) and (scheme := schemes.get(self._barred(name))):
                points, block = (
                    observations.points.take(rows, 1),
                    innovations.equivalents.take(rows, 1)[:, None],
                )
                if update := scheme.for_points(points):
                    update(block, points.copy)
                analysed[rows] = block[:, 0].mean(axis=0)
        return analysed

    def _inflation_rows(self) -> dict[tuple[str, str], np.ndarray]:
        variables = self._layout.variables
        rows = {name: np.empty((1, *variables[name].shape), np.float32) for name in self._names}
        for tile, log_factors in zip(self.tiles, self._log_factors, strict=True):
            assert log_factors is not None
            block = np.broadcast_to(np.exp(log_factors / 2), (1, *tile.allocate(0).shape[1:]))
            for part in (part for part in tile.parts if part.name in rows):
                part.unpack(block, part.of(rows[part.name]))
        for name, factors in rows.items():
            factors[:, variables[name].masked] = np.nan
        return {(ROOT, f"{name}_inflation"): factors for name, factors in rows.items()}

    def columns(self) -> dict[tuple[str, str], xr.Variable]:
        columns = super().columns()
        for name in self._names if self._adaptive else ():
            variable, attrs = (
                self._layout.variables[name],
                {"long_name": f"inflation of {name}", "units": "1"},
            )
            empty = np.empty((0, *variable.shape), np.float32)
            columns[ROOT, f"{name}_inflation"] = xr.Variable(("time", *variable.dims), empty, attrs)
        return columns

    def save(self, snapshot: Snapshot) -> None:
        if self._adaptive:
            snapshot.put("inflation", np.concatenate([own for own in self._log_factors if own is not None]))

    def restore(self, snapshot: Snapshot) -> None:
        if self._adaptive:
            edges = np.cumsum([len(own) for own in self._log_factors if own is not None])
            self._log_factors = list(np.split(snapshot.get("inflation"), edges[:-1]))
