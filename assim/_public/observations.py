TOP: dict[str, list[str]] = {
    "observations.reading": ["read_observations"],
    "observations.series": ["read_series"],
    "state.conventions": ["with_coordinates"],
}
MODELS: dict[str, list[str]] = {}
