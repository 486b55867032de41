name: fem-oed
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpi4py
  # The solver may otherwise pick a BLAS with generic kernels, ten times slower.
  - libblas=*=*openblas
  - numpy
  - scipy
  - pyvista
  - mesalib
  - matplotlib-base
  - meshio
  - h5py
  - openpyxl
  - pydantic>=2
  - typer
  - rich
  - threadpoolctl
  - pillow
  - psutil
  - jinja2
  - pytest
  - hypothesis
  - ruff
  - mypy
  - python-gmsh
  - pip
  - setuptools
  - pip:
      - -e .
