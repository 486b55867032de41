"""Whatever is imported is declared, with one floor wherever it is named."""

import ast
import re
import shlex
import sys
import tomllib

from support import ROOT

from fem_oed.runtime import stack

ENVIRONMENT = re.findall(r"^  - (\S+)$", (ROOT / "environment.yml").read_text(), re.MULTILINE)
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
FROM_CONDA = {"basix", "dolfinx", "ffcx", "ufl", "mpi4py", "petsc4py", "slepc4py"}
DISTRIBUTIONS = {"PIL": "pillow", "netCDF4": "netcdf4", "vtkmodules": "vtk"}


def imported():
    for path in (ROOT / "fem_oed").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_every_import_is_declared_with_a_floor():
    modules = set(imported()) - sys.stdlib_module_names - FROM_CONDA - {"fem_oed"}
    with_floors = {entry.partition(">=")[0] for entry in PROJECT if ">=" in entry}
    assert {DISTRIBUTIONS.get(module, module) for module in modules} <= with_floors


def test_the_environment_has_the_same_floors():
    on_pypi = {re.sub("^python-|-base(?=>)", "", entry) for entry in ENVIRONMENT}
    assert set(PROJECT) <= on_pypi


def test_the_suggested_command_follows_the_environment():
    words = shlex.split(stack._COMMAND)
    packages = words[words.index("conda-forge") + 1 :]
    assert set(packages) <= set(ENVIRONMENT) and "libblas=*=*openblas" in packages
