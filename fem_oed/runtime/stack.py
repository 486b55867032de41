"""Finding the compiled libraries that pip does not install."""

from importlib.util import find_spec

_STACK = {"dolfinx": "DOLFINx", "petsc4py": "petsc4py", "slepc4py": "slepc4py", "mpi4py": "mpi4py"}
# The compiled part of environment.yml. Without the pin, BLAS may have kernels ten times slower.
_COMMAND = (
    "conda create -n fem-oed --override-channels -c conda-forge python=3.12 fenics-dolfinx=0.11 "
    '"mpich>=5.0.1" "petsc=*=real*" "petsc4py>=3.25.3" "slepc4py>=3.25.1" "libblas=*=*openblas" '
    '"vtk>=9.6.1" "pyvista>=0.47.1" "mesalib>=26.2.3" "python-gmsh>=4.15.2" pip'
)


def require_stack() -> None:
    """Raise an ImportError that says how to get whichever of them is missing."""
    if missing := [name for module, name in _STACK.items() if find_spec(module) is None]:
        raise ImportError(
            f"fem_oed needs {', '.join(missing)}, which pip does not install. Create an "
            f"environment with `{_COMMAND}`, and install fem_oed in it."
        )
