"""One matrix: tensors in, codes out. Knows no model and no file."""
