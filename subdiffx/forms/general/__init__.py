"""The weak form of the general model: Σ ∂ᵅ W(t, u) + F(t, u) = load(t), for any number of species.

Solutions are arrays of (stages, species, nodes), so that all stages of a step are handled at once.
"""
