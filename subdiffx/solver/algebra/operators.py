from subdiffx.solver.algebra.pencil import system_of as system_of  # ALIAS
