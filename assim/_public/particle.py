TOP: dict[str, list[str]] = {
    "models.state_space": ["StateSpaceModel"],
    "models.laws": [
        "Cauchy",
        "GaussianMixture",
        "Laplace",
        "Law",
        "LogChiSquare",
        "Normal",
        "PearsonVII",
        "Poisson",
        "StudentT",
    ],
}
MODELS: dict[str, list[str]] = {}
