"""The mathematics of time: grids, L2, BDF3, sums of exponentials and Mittag-Leffler functions. No mesh.

"The paper" is Qiu, Li, Li and Zhang, "Error estimate of the nonuniform BDF3–L2 method for subdiffusion
equations via multiscale solution decomposition". ∂ᵅ is the Caputo derivative, and Iᵅ the fractional integral.
"""
