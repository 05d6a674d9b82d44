"""The experiment file's [observations] table."""

from pathlib import Path
from typing import Any

from assim.cli.tables import Table
from assim.models.state_space import StateSpaceModel
from assim.observations.reading import read_observations
from assim.observations.series import read_series


class ObservationsTable(Table):
    path: str

    def read(self, model: Any, folder: Path) -> Any:
        reader = read_series if isinstance(model, StateSpaceModel) else read_observations
        return reader(folder / self.path)
