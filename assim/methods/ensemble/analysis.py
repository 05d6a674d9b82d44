"""One analysis of an ensemble, wherever its members are kept."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from assim.errors import InputError
from assim.kernels.ensemble import etkf
from assim.kernels.fields import first_fault, moments, whiten
from assim.kernels.search import Index, spatial_order
from assim.observations.located import Located, Operator, Status
from assim.parallel.interface import T, TileJob
from assim.state.geometry import Geometry
from assim.state.layout import Fields, Layout
from assim.state.tiles import Tile, make_tiles
from assim.streams import Purpose, generator

if TYPE_CHECKING:
    from assim.methods.ensemble.base import EnsembleMethod

Update = Callable[[Tile, np.ndarray], None]
TileUpdates = Callable[[Tile], Update | None]

# Rows of the summary fields.
FORECAST_MEAN, FORECAST_SPREAD, ANALYSIS_MEAN, ANALYSIS_SPREAD = range(4)


class Ensemble(Protocol):
    layout: Layout
    members: int

    def observe(self, operator: Operator) -> np.ndarray: ...

    def by_tile(self, jobs: Iterable[tuple[Tile, TileJob[T]]]) -> Iterator[T]: ...


class Innovations:
    """The observations in use, against the forecast."""

    def __init__(self, observations: Located, equivalents: np.ndarray, geometry: Geometry | None) -> None:
        members, count = equivalents.shape
        self.mean, self.spread = np.empty((2, count))  # of every observation's equivalents
        moments(equivalents, self.mean, self.spread)
        self._geometry = geometry
        self.used = (observations.status == Status.USED).nonzero()[0]
        if geometry:
            self.used = self.used[spatial_order(observations.points.take(self.used, 1))]
        self.points = observations.points.take(self.used, 1)
        self.error_std = observations.error_std[self.used]
        self.whitened = np.empty((len(self.used), members + 1))
        whiten(equivalents, self.used, self.mean, observations.value, observations.error_std, self.whitened)
        extreme = len(self.used) and not max(self.whitened.max(), -self.whitened.min()) < 1e100
        if extreme:
            row = self.used[np.nan_to_num(np.abs(self.whitened), nan=np.inf).max(axis=1).argmax()]
            raise InputError(
                f"observation {observations.labels['row'][row]} is too extreme to use: value "
                f"{observations.value[row]:g} ± {observations.error_std[row]:g}, forecast {self.mean[row]:g}"
            )

    @cached_property
    def index(self) -> Index:
        assert self._geometry is not None
        return Index(self.points, self._geometry.metric)

    @cached_property
    def transform(self) -> etkf.Transform:
        """The analysis without localisation."""
        return etkf.solve_transform(self.whitened)

    def log_likelihood(self) -> float:
        """log N(innovation; 0, HPHᵀ + R), with P the forecast's sample covariance, not localised."""
        if len(self.used) == 0:
            return 0.0
        misfit = self.transform.misfit * (self.whitened.shape[1] - 2)
        volume = (
            len(self.used) * np.log(2 * np.pi)
            + 2 * np.log(self.error_std).sum()
            + self.transform.log_determinant
        )
        return float(-(volume + misfit) / 2)


def random_rotation(members: int, rng: np.random.Generator) -> np.ndarray:
    """A uniformly random orthogonal matrix among those that keep the mean (Sakov and Oke 2008)."""
    q, r = np.linalg.qr(rng.standard_normal((members - 1, members - 1)))
    rotation = np.eye(members)
    rotation[1:, 1:] = q * np.copysign(1.0, r.diagonal())
    # This reflection swaps the first axis with the direction of the mean.
    normal = np.full(members, members**-0.5)
    normal[0] -= 1
    reflection = np.eye(members) - normal[:, None] * (normal * (2 / (normal @ normal)))
    return reflection @ rotation @ reflection


@dataclass(frozen=True)
class _AnalyseTile:
    update: Update | None
    rotation: np.ndarray | None
    when: str

    def __call__(self, tile: Tile, block: np.ndarray) -> tuple[bool, np.ndarray]:
        rows = block.reshape(len(block), -1)
        summary = np.empty((4, rows.shape[1]))
        moments(rows, summary[FORECAST_MEAN], summary[FORECAST_SPREAD])
        if self.update is None and self.rotation is None:
            summary[2:] = summary[:2]
            return False, summary
        if self.update is not None:
            self.update(tile, block)
        if self.rotation is not None:
            # Everywhere, reached or not: turning only part of a field would tear the members apart.
            rows += (self.rotation - np.eye(len(rows))) @ etkf.anomalies_of(rows)
        moments(rows, summary[ANALYSIS_MEAN], summary[ANALYSIS_SPREAD])
        if first_fault(summary[2:], np.isnan(summary[FORECAST_MEAN])) >= 0:
            names = ", ".join(repr(part.name) for part in tile.parts)
            raise InputError(
                f"the analysis of {names} overflowed{self.when}; the forecast holds values up to "
                f"{np.nanmax(np.abs(summary[:2])):.3g}"
            )
        return True, summary


@dataclass(frozen=True)
class Outcome:
    innovations: Innovations
    summary: Fields  # (4, *shape): mean and spread, before and after
    analysed: np.ndarray  # each observation's equivalent in the analysis mean


class Analyser:
    def __init__(self, method: "EnsembleMethod", layout: Layout, members: int, seed: int) -> None:
        self._method, self._layout, self._members, self._seed = method, layout, members, seed
        self.geometry = None if method.radius is None else Geometry(layout, method.radius)
        self.tiles = make_tiles(layout, members, self.geometry)

    def __call__(self, ensemble: Ensemble, observations: Located, cycle: int = 0, when: str = "") -> Outcome:
        innovations = Innovations(observations, ensemble.observe(observations.operator), self.geometry)
        updates, rotation = None, None
        if len(innovations.used):
            updates = self._method.updates(innovations)
            if self._method.rotate:
                rotation = random_rotation(self._members, generator(self._seed, Purpose.ROTATION, cycle))
        jobs = (
            (tile, _AnalyseTile(updates(tile) if updates else None, rotation, when)) for tile in self.tiles
        )
        summary = self._layout.allocate(4)
        for rows, tile in zip(ensemble.by_tile(jobs), self.tiles, strict=True):
            for part in tile.parts:
                part.unpack(rows.reshape(4, tile.parts[-1].levels.stop, -1), part.of(summary[part.name]))
        means = {name: values[ANALYSIS_MEAN : ANALYSIS_MEAN + 1] for name, values in summary.items()}
        return Outcome(innovations, summary, observations.operator(means)[0])
