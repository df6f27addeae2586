"""Ways to run a model beyond one forward pass: backwards, split at its head, and writing text."""
