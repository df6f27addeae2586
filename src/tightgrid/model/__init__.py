"""A transformers model, seen with no knowledge of its architecture; and the packed layer."""
