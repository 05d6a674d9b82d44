"""Counts with a trend and a season."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from assim.errors import check_count
from assim.models.additive import AdditiveModel
from assim.models.laws import Law, Normal, Poisson
from assim.models.linear import check_law

_LAWS = {
    "trend_noise": Normal(0.0, 0.002),
    "seasonal_noise": Normal(0.0, 0.03),
    "trend_prior": Normal(2.0, 1.0),
    "slope_prior": Normal(0.0, 0.02),
    "seasonal_prior": Normal(0.0, 0.3),
}


@dataclass(frozen=True)
class SeasonalCounts(AdditiveModel):
    """Poisson counts with mean exp(log_trend) × exp(log_seasonal).

    The second differences of `log_trend` are `trend_noise`, and any `period` values of `log_seasonal` sum to
    `seasonal_noise`. The priors are of the log trend at t = 0, its slope, and each log seasonal.
    """

    period: int = 12
    _: KW_ONLY
    trend_noise: Law = _LAWS["trend_noise"]
    seasonal_noise: Law = _LAWS["seasonal_noise"]
    trend_prior: Law = _LAWS["trend_prior"]
    slope_prior: Law = _LAWS["slope_prior"]
    seasonal_prior: Law = _LAWS["seasonal_prior"]

    variables = ("log_trend", "log_seasonal")  # then the slope, and the earlier log seasonals
    observation = Poisson()
    thread_safe = True

    def __post_init__(self) -> None:
        check_count("period", self.period, least=2)
        for name in _LAWS:
            check_law(name, getattr(self, name))

    @property
    def prior(self) -> list[Law]:  # type: ignore[override]
        earlier = [self.seasonal_prior] * (self.period - 2)
        return [self.trend_prior, self.seasonal_prior, self.slope_prior, *earlier]

    @property
    def system(self) -> list[Law]:  # type: ignore[override]
        return [self.trend_noise, self.seasonal_noise]

    def drift(self, x: np.ndarray, t: int) -> np.ndarray:
        moved = np.empty(x.shape)
        moved[:, 0], moved[:, 2] = x[:, 0] + x[:, 2], x[:, 2]
        moved[:, 1] = -x[:, 1] - x[:, 3:].sum(axis=1)
        moved[:, 3:4], moved[:, 4:] = x[:, 1:2], x[:, 3:-1]
        return moved

    def loading(self, t: int) -> np.ndarray:
        loading = np.eye(self.period + 1, 2)
        loading[2, 0] = 1.0
        return loading

    def signal(self, x: np.ndarray, t: int) -> np.ndarray:
        return np.exp(np.minimum(x[:, :1] + x[:, 1:2], 600.0))
