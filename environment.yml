# DOLFINx as the FEniCS project builds it, with MPICH and a C compiler, for `make setup` and the Dockerfile.
# pip adds subdiffx and its other dependencies, at the versions in constraints.txt.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - pip=26
  - fenics-dolfinx=0.11.0
  - mpich=5.0
  - mpi4py=4.1
  - petsc=3.25.*=real_*
  - petsc4py=3.25
  - slepc4py=3.25
  # From here, these share one BLAS and one HDF5 with DOLFINx. Their wheels would each bring another.
  - numpy=2.5
  - scipy=1.18
  - h5py=3.16
  # Left to itself, the solver may take BLIS, which comes with the unoptimised reference LAPACK.
  - libblas=3.*=*openblas
