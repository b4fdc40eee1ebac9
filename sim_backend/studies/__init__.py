"""Monte Carlo studies on the block model."""
