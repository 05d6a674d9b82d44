"""The analysis of the ensemble Kalman filters, as the director orders it."""

from collections import Counter
from collections.abc import Mapping
from functools import partial

import numpy as np

from assim.ensemble.equivalents import Comparison, Outcome, moments_of
from assim.ensemble.interface import Ensemble
from assim.ensemble.regions import ANALYSIS_MEAN, Regions, region_of
from assim.ensemble.row_table import RowTable, blocks, joined
from assim.errors import check_choice
from assim.kernels.ensemble.spread import rotation_from
from assim.kernels.search import Metric, bounding_box, spatial_order
from assim.methods.analyser import Analyser, Columns, Window
from assim.methods.enkf import inflation_learning
from assim.methods.enkf.adaptive_inflation import AdaptiveInflation
from assim.methods.enkf.additive_inflation import AdditiveNoise
from assim.methods.enkf.innovations import Innovations, Whitened, WhitenedWork
from assim.methods.enkf.localisation import Placement
from assim.methods.enkf.schemes import scheme_of
from assim.methods.enkf.settings import EnsembleMethod, Localised
from assim.methods.enkf.static_ensemble import StaticEnsemble
from assim.methods.enkf.tile_job import SIZE_UNIT, AnalyseTiles, Group
from assim.methods.enkf.updates import GlobalUpdate, Kernel, LocalObservations, Scheme
from assim.parallel.interface import Station
from assim.state.bounds import read_bounds
from assim.state.clock import Clock
from assim.state.geometry import Geometry
from assim.state.tiles import even_slices, make_tiles
from assim.store.checkpoint.snapshot import Snapshot
from assim.store.output.schema import Rows, column
from assim.streams import Purpose

_AT_OBSERVATIONS = "observations near others"


class TiledAnalyser(Analyser):
    """Localisation, influence and bounds."""

    def __init__(
        self, method: Localised, ensemble: Ensemble, seed: int, clock: Clock, tile_members: int
    ) -> None:
        super().__init__(method, ensemble, seed, clock)
        self._layout, self._names, copies = self.ring.layout, self.ring.names, self.ring.copies
        self._influence = method.influence or {}
        bounds = {name: (least, np.inf) for name, least in self._layout.least.items()} | read_bounds(
            method.bounds
        )
        for name in bounds:
            check_choice("variable in bounds", name, self._names)
        for name in (name for changed in self._influence.values() for name in changed):
            check_choice("variable in influence", name, self._names)
        self._bounded = list(bounds)
        self._bounds = bounds | {name: bounds[own] for name, own in copies.items() if own in bounds}
        with self._layout.hinting():
            self.geometry = (
                None
                if method.radius is None
                else Geometry(self._layout, method.radius, method.vertical_radius)
            )
        self._metric = self.geometry.metric if self.geometry else None
        self._groups = {name: self._barred(name) for name in self._layout.variables}
        self._cut = partial(make_tiles, self._layout, tile_members, self.geometry, self._groups)
        self.regions = Regions(ensemble.backend, self._layout, ensemble.members, self._cut)
        # Which groups have tiles with a place, and which have tiles without.
        kinds = {(self._groups[tile.parts[0].name], bool(tile.coordinates)) for tile in self.regions.tiles}
        self._placed, self._unplaced = (
            {group for group, has in kinds if has == placed} for placed in (True, False)
        )
        self._correlation, self._placements = method.correlation, dict[Group, Placement]()

    def _barred(self, name: str) -> frozenset[str]:
        """The observed variables that may not change this one."""
        name = self.ring.copies.get(name, name)
        return frozenset(observed for observed, changed in self._influence.items() if name not in changed)

    def _innovations(self, comparison: Comparison) -> tuple[Innovations, dict[Group, Innovations]]:
        """Of all the observations, and of those for each group that has any. It assigns the regions too."""
        for name in self._influence:
            check_choice(
                "observed variable in influence",
                name,
                {*self._names, *comparison.observations.operator.names},
            )
        found = {
            group: Innovations(
                comparison,
                group,
                partial(Placement.kept, self._placements, group, metric=self._metric),
                self._correlation,
            )
            for group in dict.fromkeys([frozenset[str](), *self._groups.values()])
        }
        every = found[frozenset()]
        self.regions.assign((lambda: every.placement.index) if self._metric and len(every.used) else None)
        return every, {
            group: own for group, own in found.items() if len(own.used) and group in self._groups.values()
        }

    def _reaching(self, innovations: Innovations) -> list[np.ndarray]:
        """For each station, the positions of the observations that its region needs."""
        near = self.regions.reaching(lambda: innovations.placement.index, len(innovations.used))
        return [innovations.closed(own) for own in near]

    def _count_rows(self, counts: Counter[str]) -> Rows:
        return {
            ("diagnostics", f"clipped_{name}"): np.array([counts[f"clipped_{name}"]])
            for name in self._bounded
        }

    def columns(self) -> Columns:
        return {
            ("diagnostics", f"clipped_{name}"): column(
                "time", np.int64, long_name=f"values of {name} set to a bound"
            )
            for name in self._bounded
        }


class TransformAnalyser(TiledAnalyser):
    """The filters that transform the members, with their inflation, relaxation and rotation."""

    weighs = False

    def __init__(self, method: EnsembleMethod, ensemble: Ensemble, seed: int, clock: Clock) -> None:
        super().__init__(method, ensemble, seed, clock, ensemble.members)
        self._method, self._members, self._seed = method, ensemble.members, seed
        self._adaptive = (
            AdaptiveInflation(ensemble.layout, self.regions) if method.inflation == "adaptive" else None
        )
        for name in method.additive or ():
            check_choice("variable in additive", name, self._names)
        self._static = (
            None
            if method.static is None
            else StaticEnsemble(method.static, ensemble.layout, method.additive or (), ensemble.backend)
        )

    def scheme(self, innovations: Innovations, cycle: int) -> Scheme:
        return scheme_of(self._method, innovations, self._seed, cycle)

    def analyse(self, window: Window, equivalents: RowTable) -> Outcome:
        method, cycle, comparison = (
            self._method,
            window.leg.cycle,
            Comparison(window.observations, equivalents),
        )
        innovations, groups = self._innovations(comparison)
        schemes = {group: self.scheme(own, cycle) for group, own in groups.items()}
        for group in (group for group in schemes if group in self._placed):
            self._send(group, schemes[group], self._reaching(groups[group]))
        if self._adaptive:
            self._adaptive.settle()
        if self._static:
            self._static.bring_to(self.regions)
        work = AnalyseTiles(
            groups={name: group for name, group in self._groups.items() if group in schemes},
            everywhere={
                group: self._everywhere(own) for group, own in schemes.items() if group in self._unplaced
            },
            names=tuple(self._names),
            wanted=(*self._names, *self.ring.wanted(cycle)),
            inflation=None if self._adaptive else float(method.inflation),
            weighed=self.weighs,
            relaxation=(float(method.relax_perturbations), float(method.relax_spread)),
            additive=AdditiveNoise.draw(method.additive, self._static, self._members, self.streams, cycle)
            if method.additive
            else None,
            rotation=self._rotation(cycle) if method.rotate and schemes else None,
            bounds=self._bounds,
            when=window.leg.when,
        )
        counts = self.ensemble.by_tile(self.regions, work)
        rows = self._count_rows(counts) | (self._adaptive.rows() if self._adaptive else {})
        if counts["weighed"]:
            rows["diagnostics", "ess"] = np.array([counts["sizes"] * SIZE_UNIT / counts["weighed"]])
        if window.stretches:
            analysed = self._analyse_equivalents(comparison, schemes)
        else:
            analysed = self.regions.observe(
                self.ensemble.for_means(window.observations.operator), ANALYSIS_MEAN
            )
        return Outcome(comparison, analysed, partial(self.log_likelihood, innovations), rows)

    def log_likelihood(self, innovations: Innovations) -> float:
        return innovations.log_likelihood()

    def _send(
        self, group: Group, scheme: Scheme, positions: list[np.ndarray], purpose: str = "observations"
    ) -> None:
        """Give each station the observations at its positions."""
        keep = partial(
            _keep_observations,
            (purpose, group),
            scheme.kernel,
            scheme.tables(positions),
            bool(self._adaptive),
            self._metric,
        )
        points = scheme.innovations.placement.points
        scheme.innovations.on_stations(
            (own, partial(keep, points if len(own) == points.shape[1] else points.take(own, 1)))
            for own in positions
        )

    def _everywhere(self, scheme: Scheme) -> GlobalUpdate:
        evidence = (
            np.sum(scheme.innovations.reduce(_total_evidence), axis=0) if self._adaptive else np.empty(0)
        )
        return GlobalUpdate(scheme.everywhere(), evidence)

    def _rotation(self, cycle: int) -> np.ndarray:
        normals = self.streams.at(Purpose.ROTATION, cycle).standard_normal((self._members, self._members))
        change = np.empty_like(normals)
        rotation_from(normals, change)
        return change

    def _analyse_equivalents(self, comparison: Comparison, schemes: Mapping[Group, Scheme]) -> np.ndarray:
        """The analysis at each observation's own time and place."""
        analysed, observations, stations = (
            comparison.mean.copy(),
            comparison.observations,
            self.ensemble.backend.stations,
        )
        barred = [self._barred(name) for name in observations.operator.names]
        for group in dict.fromkeys(group for group in barred if group in schemes):
            rows = np.flatnonzero(
                np.array([own == group for own in barred])[observations.operator.variable]
                & np.isfinite(analysed)
            )
            scheme, points = schemes[group], observations.points
            if self._metric is None:
                parts, work = (
                    [rows[cut] for cut in blocks(len(rows))],
                    partial(_update_equivalents, self._everywhere(scheme)),
                )
                analysed[rows] = joined(
                    comparison.equivalents.by_block([(own, partial(work, points[:, :0])) for own in parts])
                )
            elif len(rows):
                rows, index = rows[spatial_order(points.take(rows, 1))], scheme.innovations.placement.index
                parts = [rows[cut] for cut in even_slices(len(rows), stations)]
                near = [
                    index.near_box(bounding_box(points.take(own, 1))) if len(own) else own for own in parts
                ]
                self._send(group, scheme, [scheme.innovations.closed(own) for own in near], _AT_OBSERVATIONS)
                jobs = [
                    (rank, own, partial(_update_equivalents, group, points.take(own, 1)))
                    for rank, own in enumerate(parts)
                    if len(own)
                ]
                analysed[rows] = joined(comparison.equivalents.run(jobs))
        return analysed

    def columns(self) -> Columns:
        return super().columns() | (self._adaptive.columns() if self._adaptive else {})

    def save(self, snapshot: Snapshot) -> None:
        super().save(snapshot)
        if self._adaptive:
            self._adaptive.save(snapshot)

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        if self._adaptive:
            self._adaptive.restore(snapshot, self._cut)


def _keep_observations(
    key: tuple[str, Group],
    kernel: Kernel,
    tables: WhitenedWork[tuple[np.ndarray, ...]],
    adaptive: bool,
    metric: Metric | None,
    points: np.ndarray,
    station: Station,
    whitened: Whitened,
) -> None:
    cache = region_of(station).cache
    evidence = (
        inflation_learning.evidence(whitened.values) if adaptive else np.empty((len(whitened.values), 0))
    )
    placement = Placement.kept(cache, ("placement", key), points, metric, ordered=True)
    cache[key] = LocalObservations(kernel, tables(station, whitened), evidence, placement)


def _total_evidence(station: Station, whitened: Whitened) -> np.ndarray:
    return inflation_learning.evidence(whitened.values).sum(axis=0)


def _update_equivalents(
    by: GlobalUpdate | Group, points: np.ndarray, station: Station, equivalents: np.ndarray
) -> np.ndarray:
    """Their mean, once they are analysed as columns of the state at those points would be."""
    block = np.array(equivalents[:, None], order="C")
    if isinstance(by, GlobalUpdate):
        by(block, points.copy)
    else:
        local: LocalObservations = region_of(station).cache[_AT_OBSERVATIONS, by]
        if update := local.update(local.placement.near_box(bounding_box(points))):
            update(block, points.copy)
    return moments_of(None, station, block[:, 0])[0]
