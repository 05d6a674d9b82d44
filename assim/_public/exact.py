TOP: dict[str, list[str]] = {
    "methods.exact.grid": ["GridFilter"],
    "methods.exact.kalman": ["ExtendedKalmanFilter", "KalmanFilter"],
    "models.additive": ["AdditiveModel"],
}
MODELS: dict[str, list[str]] = {
    "models.components": ["Autoregressive", "Seasonal", "Sum", "Trend"],
    "models.linear": ["LinearModel", "LocalLevel"],
}
