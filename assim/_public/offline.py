TOP: dict[str, list[str]] = {}
MODELS: dict[str, list[str]] = {"models.archive": ["Archive"]}
