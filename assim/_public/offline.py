TOP: dict[str, list[str]] = {
    "diagnostics.departures": ["observation_scores", "rank_histogram"],
    "diagnostics.maps": ["plot_maps"],
    "diagnostics.plots": ["plot_ranks", "plot_scores", "plot_series", "plot_weights"],
    "diagnostics.reporting": ["report"],
    "diagnostics.results": ["open_result"],
    "diagnostics.verification": ["state_scores"],
}
MODELS: dict[str, list[str]] = {"models.archive": ["Archive"]}
