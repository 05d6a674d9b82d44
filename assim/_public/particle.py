TOP: dict[str, list[str]] = {
    "api.likelihood": ["log_likelihood"],
    "methods.particle.filters": ["ParallelMCF", "ParticleFilter"],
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
