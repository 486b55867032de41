"""The operators of weak-constraint 4D-Var as PETSc shell matrices. Knows no DOLFINx."""
