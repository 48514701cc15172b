"""The frequency response of a linear model: its transfer function at z = 2πi · frequency.

driven      the equations of the part of the solution that a wave in one parameter drives
amplitudes  their solution on one mesh
refinement  the search for a mesh that meets `mesh.tolerance` at each frequency
"""
