"""The run, the engines behind its seam, and the mathematics and linear algebra that they use."""
