"""A sparse solver's KSP: our defaults, and over them the user's PETSc options."""

from petsc4py import PETSc

from fem_oed.runtime.errors import InputError

FACTORISATIONS = ("lu", "cholesky")
_SYMMETRIC = ("hypre", "gamg", "icc", "jacobi", "none")  # preconditioners that CG can take
# superlu_dist comes first, since its options also begin as those of superlu do.
_PACKAGES = ("mumps", "cholmod", "umfpack", "superlu_dist", "superlu", "klu", "mkl_pardiso")


def _stated_package(prefix: str) -> str:
    """The factor package that the options name, or whose own options they set; else ''."""
    options = PETSc.Options()
    names = list(options.getAll())
    implied = (p for p in _PACKAGES if any(n.startswith(f"{prefix}mat_{p}_") for n in names))
    return options.getString(f"{prefix}pc_factor_mat_solver_type", next(implied, ""))


def _refuse_scaling(prefix: str) -> None:
    """PETSc scales the matrix in place, so even a residual would be that of another problem."""
    options = PETSc.Options()
    for name in options.getAll():
        # An inner solver, as of a block or a multigrid level, may hold the same matrix.
        scales = name.startswith(prefix) and name.endswith("ksp_diagonal_scale")
        if scales and options.getBool(name):
            raise InputError(
                f"The option -{name} would overwrite the matrix, which is needed to check the "
                "solutions. Remove it."
            )


class Settings:
    """Makes the KSPs of one options prefix.

    Args:
        prefix: The options prefix.
        iterative: Whether the default preconditioner is multigrid, and not a factorisation.
        dimension: That of the mesh.
        definite: Whether the matrix is symmetric positive definite.

    Attributes:
        direct: Whether the preconditioner is a complete factorisation.
        package: The factor package that the options ask for, or ''.
    """

    def __init__(self, prefix: str, iterative: bool, dimension: int, definite: bool) -> None:
        _refuse_scaling(prefix)
        self._prefix, self._dimension, self._definite = prefix, dimension, definite
        if iterative:
            default = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
        else:
            default = "cholesky" if definite else "lu"
        self._preconditioner = PETSc.Options(prefix).getString("pc_type", default)
        self.direct = self._preconditioner in FACTORISATIONS
        self.package = _stated_package(prefix)

    def create(self, matrix: PETSc.Mat, package: str) -> PETSc.KSP:
        """A KSP that is set up. `package` factorises, if anything is to be factorised."""
        ksp = self._bare(matrix)
        ksp.setTolerances(rtol=1e-12, atol=0.0, max_it=1000)
        if self.direct:
            self._choose_factor(ksp, self._preconditioner, package)
        else:
            self._choose_iteration(ksp)
        ksp.setFromOptions()
        if self.direct and ksp.pc.getFactorSolverType() == "mumps":
            self._mumps_factor(ksp)
        ksp.setUp()
        return ksp

    def create_for_determinant(self, matrix: PETSc.Mat) -> PETSc.KSP:
        """A MUMPS factorisation that finds its determinant. Only MUMPS's own options apply."""
        ksp = self._bare(matrix)
        self._choose_factor(ksp, "lu", "mumps")
        factor = self._mumps_factor(ksp)
        factor.setMumpsIcntl(33, 1)
        ksp.setUp()
        return ksp

    def _bare(self, matrix: PETSc.Mat) -> PETSc.KSP:
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        ksp.setErrorIfNotConverged(True)
        return ksp

    def _choose_iteration(self, ksp: PETSc.KSP) -> None:
        # Any other preconditioner is only an approximation, so a Krylov method must go round it.
        ksp.setType("cg" if self._definite and self._preconditioner in _SYMMETRIC else "gmres")
        ksp.pc.setType(self._preconditioner)
        if not PETSc.Options(self._prefix).hasName("ksp_type"):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)

    def _choose_factor(self, ksp: PETSc.KSP, kind: str, package: str) -> None:
        ksp.setType("preonly")
        ksp.pc.setType(kind)
        ksp.pc.setFactorSolverType(package)
        # The default threshold is absolute, and a micrometre mesh's entries lie below it.
        ksp.pc.setFactorPivot(zeropivot=1e-300)
        if package == "petsc":
            ksp.pc.setFactorOrdering("nd")

    def _mumps_factor(self, ksp: PETSc.KSP) -> PETSc.Mat:
        """The factor before it is computed, with defaults that options will override."""
        ksp.pc.setFactorSetUpSolverType()
        factor = ksp.pc.getFactorMatrix()
        # PETSc passes the prefix on only to a factor that it creates during set-up.
        factor.setOptionsPrefix(self._prefix)
        factor.setMumpsIcntl(27, 128)  # columns in one pass over the factor
        if self._dimension < 3:
            factor.setMumpsIcntl(7, 2)  # minimum fill: as good here, and soonest found
        return factor
