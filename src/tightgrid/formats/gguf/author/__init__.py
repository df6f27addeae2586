"""What the source's author has set beside the weights: card, sampling and pooling."""
