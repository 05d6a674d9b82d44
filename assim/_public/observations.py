TOP: dict[str, list[str]] = {
    "observations.reading": ["read_observations"],
    "observations.series": ["read_series"],
}
MODELS: dict[str, list[str]] = {}
