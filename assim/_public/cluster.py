TOP: dict[str, list[str]] = {"models.failures": ["OnFailure"], "parallel.signals": ["Stopped"]}
MODELS: dict[str, list[str]] = {}
