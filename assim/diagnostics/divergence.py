"""Notice when a filter has lost track."""

from collections import deque

from assim.errors import warn

# Even with one observation a cycle, chance does this once in 10⁹ cycles.
_CYCLES, _FAILING, _RATIO = 10, 8, 2.0


class DivergenceWatch:
    """Warns once for each spell in which innovations are far larger than spread and error_std allow."""

    def __init__(self) -> None:
        self._recent: deque[bool] = deque(maxlen=_CYCLES)
        self._warned = False

    def has_diverged(self, ratio: float) -> bool:
        """Takes a cycle's `innovation_ratio`; true only as a spell begins."""
        if ratio == ratio:
            self._recent.append(ratio > _RATIO)
        failing = sum(self._recent)
        begins = failing >= _FAILING and not self._warned
        self._warned = failing > 0 and (self._warned or begins)
        return begins

    @staticmethod
    def warn(ratio: float, when: str) -> None:
        warn(
            f"the filter has diverged by {when}: in {_FAILING} of the last {_CYCLES} cycles the forecast "
            f"missed the observations by over {_RATIO:g} times (now {ratio:.3g}) what its spread and their "
            "errors allow; try more inflation, more members or a smaller radius, or check error_std"
        )
