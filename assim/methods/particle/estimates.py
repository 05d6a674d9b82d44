"""Means, spreads and quantiles of weighted particles, wherever they are held."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from assim.kernels.particle import blocks, summaries
from assim.methods.particle.cloud import Cloud
from assim.methods.particle.team import Team, joined
from assim.models.additive import AdditiveModel
from assim.models.compiled import CompiledModel, compiled_signal, writes
from assim.models.state_space import checked, offers
from assim.streams import Purpose

Source = str | slice  # an array of the cloud's history, or rows of its x


class Summary(NamedTuple):
    mean: np.ndarray  # (components,)
    spread: np.ndarray
    quantiles: np.ndarray  # (components, levels): the least value with this much weight at or below it
    signal: np.ndarray  # (2, observed): mean and spread; (2, 0) if not known


@dataclass
class Local:
    """Enough of a `Cloud` to describe particles that are all in this process."""

    x: np.ndarray
    log_weights: np.ndarray
    spare: np.ndarray
    span: blocks.Span
    blocks: int
    work: np.ndarray

    def call(self, task: Any, *arguments: Any) -> list[Any]:
        return [task(self, *arguments)]

    call_model = call


def describe_here(values: np.ndarray, log_weights: np.ndarray, levels: Sequence[float]) -> Summary:
    count, span = -(-len(log_weights) // blocks.BLOCK), len(log_weights)
    local = Local(values, log_weights, np.empty((1, span)), (span, 0, count, 0), count, blocks.workspace(3))
    return describe(local, slice(None), levels)


def describe(team: Team | Local, source: Source, levels: Sequence[float], t: int = 0) -> Summary:
    """Given a step `t`, the source is the leading rows of x, and the model's signal is described too."""
    parts = team.call_model(_with_signal, source, t) if t else team.call(_moments, source)
    return from_moments(team, source, levels, joined([table for _, table in parts]), parts[0][0])


def from_moments(
    team: Team | Local, source: Source, levels: Sequence[float], table: np.ndarray, rows: int
) -> Summary:
    summary, top, total = pooled(table, rows)
    if not levels or not np.isfinite(summary.mean).all():
        return summary
    mean, spread = summary.mean, summary.spread
    histograms = team.call(_histograms, source, mean, spread, top, total)
    found = _quantiles(team, source, mean, spread, sum(histograms[1:], histograms[0]), levels)
    return Summary(mean, spread, found, summary.signal)


def pooled(table: np.ndarray, rows: int) -> tuple[Summary, float, float]:
    """From the blocks' moments: a summary without quantiles, the top log weight, and Σw relative to it."""
    both = np.empty((2, table.shape[1] // 2 - 1))
    top, total = summaries.pool_moments(table, both)
    return Summary(both[0, :rows], both[1, :rows], np.empty((rows, 0)), both[:, rows:]), top, total


def _values(cloud: Cloud, source: Source) -> np.ndarray:
    return cloud.history[source] if isinstance(source, str) else cloud.x[source]


def _block_moments(cloud: Cloud, values: np.ndarray) -> np.ndarray:
    out = np.empty((cloud.blocks, 2 + 2 * len(values)))
    summaries.moments(values, cloud.log_weights, cloud.span, cloud.work, out)
    return out


def _moments(cloud: Cloud, source: Source) -> tuple[int, np.ndarray]:
    values = _values(cloud, source)
    return len(values), _block_moments(cloud, values)


def signal_of(model: Any) -> Callable[[np.ndarray, int], np.ndarray] | None:
    """For a model whose observations are a signal in noise of known laws."""
    if isinstance(model, AdditiveModel):
        return model.signal
    compiled = isinstance(model, CompiledModel) and writes(model, "particle_signal")
    return partial(compiled_signal, model) if compiled else None


def _with_signal(cloud: Cloud, source: slice, t: int) -> tuple[int, np.ndarray]:
    model, rows, observed = cloud.model, source.stop, cloud.shape.observed
    if not offers(model, "observe"):
        return _moments(cloud, source)
    tables, log_weights = [np.empty((0, 2 + 2 * (rows + observed)))], cloud.log_weights
    for part, rng in cloud.draws(Purpose.PREDICTION, t):
        states, known = cloud.states(part), signal_of(model)
        signal = known(states, t) if known else model.observe(states, t, rng)
        signal = checked(model, "signal" if known else "observe", signal, (len(states), observed), t)
        low, high = (cloud.partition.block_at(cloud.first + edge) for edge in (part.start, part.stop))
        tables.append(np.empty((high - low, tables[0].shape[1])))
        values, span = (
            np.empty((rows + observed, len(states))),
            (cloud.span[0], low, high, cloud.first + part.start),
        )
        values[:rows], values[rows:] = cloud.x[source, part], signal.T
        summaries.moments(values, log_weights[part], span, cloud.work, tables[-1])
    return rows, np.concatenate(tables)


def _whole_weights(cloud: Cloud) -> np.ndarray:
    return cloud.spare[0].view(np.int64)  # free between resamplings


def _histograms(
    cloud: Cloud, source: Source, mean: np.ndarray, spread: np.ndarray, top: float, total: float
) -> np.ndarray:
    out, weights = np.zeros((len(mean), summaries.BINS, 2), np.int64), _whole_weights(cloud)
    summaries.whole_weights(cloud.log_weights, top, total, cloud.work, weights)
    for row, values in enumerate(_values(cloud, source)):
        summaries.histogram(values, weights, mean[row], spread[row], cloud.work, out[row])
    return out


def _candidates(
    cloud: Cloud, source: Source, mean: np.ndarray, spread: np.ndarray, wanted: np.ndarray, most: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    found = []
    for row, values in enumerate(_values(cloud, source)):
        room = min(most[row], len(values))
        out = np.empty(room), np.empty(room, np.int64)
        count = summaries.collect(
            values, _whole_weights(cloud), mean[row], spread[row], wanted[row], cloud.work, *out
        )
        found.append((out[0][:count], out[1][:count]))
    return found


def _quantiles(
    team: Team | Local,
    source: Source,
    mean: np.ndarray,
    spread: np.ndarray,
    histograms: np.ndarray,
    levels: Sequence[float],
) -> np.ndarray:
    """Exact, with no full sort: only the particles in the bins that hold a quantile are gathered."""
    wanted, ranks = np.zeros(histograms.shape[:2], np.bool_), np.empty((len(mean), len(levels)), np.int64)
    chosen, most = np.array(levels), np.empty(len(mean), np.int64)
    for row, histogram in enumerate(histograms):
        most[row] = summaries.choose_bins(histogram, chosen, wanted[row], ranks[row])
    found = np.empty(ranks.shape)
    for row, parts in enumerate(
        zip(*team.call(_candidates, source, mean, spread, wanted, most), strict=True)
    ):
        values, weights = (joined(list(arrays)) for arrays in zip(*parts, strict=True))
        order = values.argsort()
        found[row] = values[order[weights[order].cumsum().searchsorted(ranks[row])]]
    return found


def covariance(team: Team, top: float) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean (d,) and covariance (d, d) of the states. `top` is the largest log weight."""
    batches = [batch for own in team.call(_batch_covariances, top) for batch in own]
    totals, means, scatters = map(np.array, zip(*batches, strict=True))
    total = math.fsum(totals)
    mean = np.einsum("b,bi->i", totals, means) / total
    between = np.einsum("b,bi,bj->ij", totals, means - mean, means - mean)
    return mean, (scatters.sum(axis=0) + between) / total


def _batch_covariances(cloud: Cloud, top: float) -> list[tuple[float, np.ndarray, np.ndarray]]:
    found = []
    for part in cloud.batches():
        weights = np.exp(cloud.log_weights[part] - top)
        if (total := weights.sum()) > 0:
            states = np.where(weights > 0, cloud.x[: cloud.shape.dimension, part], 0.0)
            mean = np.einsum("in,n->i", states, weights) / total
            states -= mean[:, None]
            found.append((total, mean, np.einsum("in,jn->ij", states * weights, states)))
    return found
