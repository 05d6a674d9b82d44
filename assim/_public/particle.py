TOP: dict[str, list[str]] = {
    "diagnostics.distance": ["distribution_distance"],
    "kernels.particle.elementary": ["fast_exp", "fast_log"],
    "methods.particle.backward": ["BackwardSmoother"],
    "methods.particle.filters": ["ParallelMCF", "ParticleFilter"],
    "methods.particle.online": ["OnlineFilter"],
    "methods.particle.two_filter": ["TwoFilterSmoother"],
    "methods.series": ["simulate"],
    "models.compiled": ["CompiledModel"],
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
    "models.state_space": ["StateSpaceModel"],
}
MODELS: dict[str, list[str]] = {"models.nonlinear": ["NonlinearGrowth", "StochasticVolatility"]}
