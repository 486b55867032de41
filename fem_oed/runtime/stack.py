"""Finding the compiled libraries that pip does not install."""

from importlib.util import find_spec

_STACK = {"dolfinx": "DOLFINx", "petsc4py": "petsc4py", "mpi4py": "mpi4py"}


def require_stack() -> None:
    """Raise an ImportError that says how to get whichever of them is missing."""
    if missing := [name for module, name in _STACK.items() if find_spec(module) is None]:
        raise ImportError(
            f"fem_oed needs {', '.join(missing)}, which pip does not install. Create an "
            "environment with `conda create -n fem-oed -c conda-forge python=3.12 "
            "fenics-dolfinx=0.11 mpich slepc4py pyvista mesalib`, and install fem_oed in it."
        )
