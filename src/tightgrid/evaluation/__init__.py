"""How good a model is: perplexity, and distance from a reference."""
