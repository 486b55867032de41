"""Shell matrices, blocks of vectors, factorisations, Krylov methods. Knows no PDE."""
