"""PETSc's linear solves, and the Krylov and SLEPc bases."""
