"""Anyone's GGUF, opened as the float model that it stands for. `header` and `file` judge it without torch."""
