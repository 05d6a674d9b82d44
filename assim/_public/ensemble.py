TOP: dict[str, list[str]] = {
    "api.analyse": ["analyse"],
    "api.run": ["run"],
    "api.likelihood": ["log_likelihood"],
    "diagnostics.summary": ["summarise"],
    "errors": ["AssimWarning", "InputError"],
    "methods.ensemble.filters": ["DEnKF", "EAKF", "ETKF", "EnKF", "EnOI", "LETKF"],
    "methods.field_particle.local": ["LocalParticleFilter"],
    "models.simulation": ["Member", "Simulation"],
    "observations.twin": ["Twin"],
}
MODELS: dict[str, list[str]] = {}
