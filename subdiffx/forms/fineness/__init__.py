"""How well the cells hold the coefficients and a field: their sizes, jumps inside them, and roughness."""
