"""Collect stencils into the sparse matrix of an operator."""

from collections.abc import Iterable

import numpy as np

from assim.kernels import stencils
from assim.observations.operators.interpolation import Stencil
from assim.observations.operators.observation_operator import Combined, Derived, Operator
from assim.state.layout import Layout


class Matrix:
    """Collects the rows of an operator, in any order between one `close` and the next."""

    def __init__(self, count: int, layout: Layout) -> None:
        largest = max(variable.size for variable in layout.variables.values())
        self._starts = np.zeros(count + 1, np.intp)  # and beyond the closed rows, lengths
        self._points, self._weights = np.empty(0, np.int32 if largest < 1 << 31 else np.int64), np.empty(0)
        self._closed = 0
        self._open: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def add(self, rows: np.ndarray, stencil: Stencil, placed: np.ndarray) -> None:
        """Uses up the stencil."""
        points, weights = stencil.points.reshape(-1), stencil.weights.reshape(-1)
        lengths = np.empty(len(rows), np.intp)
        count = stencils.squeeze(points, weights, placed, lengths)
        self._starts[rows + 1] = lengths
        come_next = not self._open and len(rows) and (rows == np.arange(len(rows)) + self._closed).all()
        if count < len(points) // 2 and not come_next:
            points, weights = points[:count].copy(), weights[:count].copy()
        self._open.append((rows, points, weights))
        if come_next:  # so they need not wait, and the next stencil can use their memory
            self.close(rows[-1] + 1)

    def close(self, stop: int) -> None:
        """No more will be added to the rows before `stop`."""
        starts = self._starts[self._closed : stop + 1]
        np.cumsum(starts, out=starts)
        if starts[-1] > len(self._points):
            # Room for the rows to come, if they are like these. What is never written takes no memory.
            to_come = min(len(self._starts) / (stop + 1), 256)
            points, weights = self._points[: starts[0]], self._weights[: starts[0]]
            self._points = np.empty(int(starts[-1] * (1.25 * to_come - 0.25)), points.dtype)
            self._weights = np.empty(len(self._points))
            self._points[: starts[0]], self._weights[: starts[0]] = points, weights
        while self._open:
            stencils.scatter(*self._open.pop(), self._starts, self._points, self._weights)
        self._closed = stop

    def operator(
        self, names: tuple[str, ...], codes: np.ndarray, derived: Iterable[Derived | Combined] = ()
    ) -> Operator:
        self.close(len(codes))
        used = slice(self._starts[-1])
        return Operator(names, codes, self._starts, self._points[used], self._weights[used], tuple(derived))
