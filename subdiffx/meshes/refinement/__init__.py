"""Local refinement of meshes of simplices, on one rank, so that the result is the same on any number."""
