"""A transformers model: opening it, finding its blocks and layers, running it, and its packed layers."""
