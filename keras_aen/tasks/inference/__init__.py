"""Running finished tasks: `predict`, `classify` and `evaluate`."""
