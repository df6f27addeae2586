"""From a float model and text to a checkpoint."""
