"""The random projections, and the means to size and measure them."""
