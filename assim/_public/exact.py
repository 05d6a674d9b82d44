TOP: dict[str, list[str]] = {"models.additive": ["AdditiveModel"]}
MODELS: dict[str, list[str]] = {"models.linear": ["LocalLevel"]}
