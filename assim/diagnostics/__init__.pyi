from .departures import observation_scores as observation_scores, rank_histogram as rank_histogram
from .distance import distribution_distance as distribution_distance
from .maps import plot_maps as plot_maps
from .plots import (
    plot_ranks as plot_ranks,
    plot_scores as plot_scores,
    plot_series as plot_series,
    plot_weights as plot_weights,
)
from .spectra import plot_spectrum as plot_spectrum
from .verification import state_scores as state_scores
