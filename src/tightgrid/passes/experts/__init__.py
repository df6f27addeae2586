"""A block's routed experts: what they read, their statistics, their sweep and their price, all in batches."""
