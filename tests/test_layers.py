"""A folder imports only from those before it, and only some may know DOLFINx."""

import ast

from support import ROOT

ORDER = ["runtime", "linalg", "operators", "fem", "criteria", "sweeps", "selection"]
ORDER += ["records", "assimilation", "nonlinear", "fitting", "report", "case", "api", "cli"]
FENICS, KNOW_FENICS = {"dolfinx", "ufl", "basix"}, {"fem", "case", "api"}
SEE_OPERATORS_ONLY = set(ORDER[ORDER.index("criteria") : ORDER.index("case")])
RELEASED_ADDRESSES = {"criteria/costs.py"}  # it only forwards, and nothing imports it


def imports():
    for layer in ORDER:
        package = ROOT / "fem_oed"
        for path in [*(package / layer).rglob("*.py"), *package.glob(f"{layer}.py")]:
            if path.relative_to(package).as_posix() in RELEASED_ADDRESSES:
                continue
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom):
                    yield layer, path, node.module.split(".")
                elif isinstance(node, ast.Import):
                    yield from ((layer, path, alias.name.split(".")) for alias in node.names)


def test_import_order():
    found = list(imports())
    assert {layer for layer, _, _ in found} == set(ORDER)
    for layer, path, (top, *rest) in found:
        assert top not in FENICS or layer in KNOW_FENICS, path
        if top == "fem_oed":
            assert ORDER.index(rest[0] if rest else "cli") <= ORDER.index(layer), path
            assert rest[:1] != ["fem"] or layer not in SEE_OPERATORS_ONLY, path
