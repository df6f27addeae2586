"""`tightgrid inspect`: why a model suffers at a width, layer by layer, on one page."""
