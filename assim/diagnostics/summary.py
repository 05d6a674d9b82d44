"""The closing summary of a run, as text."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from assim.diagnostics.departures import observation_scores
from assim.diagnostics.results import Result, opened
from assim.docstrings import inherit_parameters
from assim.observations.readers.selection import describe_left_out, left_out_of


def describe_counts(counts: Mapping[str, int]) -> str:
    """Counts by status as text: 90 used, 5 passive, 10 rejected (7 masked, 3 missing)."""
    rejected = {status: n for status, n in counts.items() if n and status not in ("used", "passive")}
    passive = f"{counts['passive']} passive, " if counts.get("passive") else ""
    reasons = ", ".join(f"{count} {status.replace('_', ' ')}" for status, count in rejected.items())
    text = f"{counts.get('used', 0)} used, {passive}{sum(rejected.values())} rejected"
    return f"{text} ({reasons})" if reasons else text


def totals(diagnostics: xr.Dataset, prefix: str) -> dict:
    """The sums over time of the diagnostics whose names begin with `prefix`, by the rest of the name."""
    names = sorted(str(name) for name in diagnostics.data_vars if str(name).startswith(prefix))
    return {name.removeprefix(prefix): diagnostics[name].values.sum().item() for name in names}


def _mean(series: xr.DataArray) -> str:
    values = series.values[np.isfinite(series.values)]
    return f"{values.mean():.4g}" if len(values) else "-"


def _score_lines(diagnostics: xr.Dataset) -> Iterator[str]:
    scores = {
        str(name).replace("_", " of ", 1): name
        for prefix in ("rmse_", "spread_")
        for name in sorted(map(str, diagnostics.data_vars))
        if name.startswith(prefix)
    }
    if "misfit" in diagnostics:
        scores["misfit / error_std"] = "misfit"
    if scores:
        width = max(map(len, scores)) + 2
        yield f"{'time means':<{width + 2}}{'forecast':>10}{'analysis':>10}"
        for label, name in scores.items():
            before, after = _mean(diagnostics[f"forecast_{name}"]), _mean(diagnostics[name])
            yield f"  {label:<{width}}{before:>10}{after:>10}"


@inherit_parameters(observation_scores)
def summarise(result: Result) -> str:
    """Give the text with which `assim run` closes.

    Returns
    -------
    str
        Its lines give the cycles done, the scores, the observations used and rejected, and the time by phase.

    Examples
    --------
    >>> import assim
    >>> result = assim.run(assim.models.LocalLevel(), [0.1, 0.9, 0.4], assim.KalmanFilter())
    >>> assim.summarise(result).splitlines()[0]
    '3 of 3 cycles done'
    """
    with opened(result) as tree:
        diagnostics, attrs = tree.children["diagnostics"].to_dataset(inherit=False).compute(), tree.attrs
    seconds = totals(diagnostics, "seconds_")
    phases = ", ".join(f"{phase} {spent:.2f} s" for phase, spent in Counter(seconds).most_common())
    lines = [
        f"{attrs['cycles_done']} of {attrs['cycles_planned']} cycles done",
        *_score_lines(diagnostics),
        f"log-likelihood: {diagnostics['log_likelihood'].values.sum():.6g}",
        f"observations: {describe_counts(totals(diagnostics, 'observations_'))}",
        *[describe_left_out(left_out_of(attrs))] * bool(left_out_of(attrs)),
        f"time: {sum(seconds.values()):.2f} s ({phases})",
    ]
    return "\n".join(lines)
