"""The form compiler prints nothing, and is not left locked."""

import sys

import pytest
import ufl
from dolfinx import fem, jit, mesh
from ffcx.codegeneration import jit as ffcx_jit
from mpi4py import MPI

from fem_oed.fem.compiler import compile_form
from fem_oed.runtime.errors import ComputationError


@pytest.fixture
def form(monkeypatch, tmp_path):
    """A form that is not in the cache, and whose code has an unused quadrature table."""
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, ""))
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 1, 1), ("P", 1))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    return u * w * ufl.dx + ufl.div(ufl.grad(u)) * w * ufl.dx(degree=6)


def test_compiles_in_silence_after_an_interrupt(form, monkeypatch, capfd):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ffcx_jit, "_compile_objects", interrupt)
        compile_form(form)
    assert fem.assemble_matrix(compile_form(form)).data.sum() == pytest.approx(1)
    assert capfd.readouterr() == ("", "")


def test_a_lock_left_by_a_kill_is_named(form, monkeypatch, tmp_path):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "timeout", (0, ""))
    monkeypatch.setattr(ffcx_jit, "_compile_objects", lambda *args, **kwargs: sys.exit())
    with pytest.raises(SystemExit):
        compile_form(form)
    (lock,) = tmp_path.glob("*.c")
    with pytest.raises(ComputationError, match=lock.name):
        compile_form(form)
