"""The arrays that a method saves in a checkpoint."""

import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import numpy as np


@dataclass(frozen=True)
class Snapshot:
    """A folder of named arrays. It may be sent to workers, which each put and get their own rows."""

    folder: Path

    def _folder_of(self, name: str) -> Path:
        return self.folder / f"array-{quote(name, safe='')}"

    def put(self, name: str, rows: np.ndarray, first: int = 0) -> None:
        """Save rows `first` onward of an array of one dimension or more."""
        self._folder_of(name).mkdir(parents=True, exist_ok=True)
        with (self._folder_of(name) / f"{first}-{first + len(rows)}.npy").open("wb") as file:
            np.save(file, rows, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())

    def get(self, name: str, rows: range | None = None) -> np.ndarray:
        """These rows, or all of them, however they were split when saved."""
        pieces = []
        for first, path in sorted(
            (int(path.name.split("-")[0]), path) for path in self._folder_of(name).iterdir()
        ):
            piece = np.load(path, mmap_mode="r", allow_pickle=False)
            pieces.append(
                piece if rows is None else piece[max(rows.start - first, 0) : max(rows.stop - first, 0)]
            )
        return np.concatenate(pieces)
