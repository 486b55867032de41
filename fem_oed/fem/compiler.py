"""Calls to the form compiler that print nothing, and that Ctrl-C does not leave locked."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dolfinx import fem, jit
from mpi4py import MPI

from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError


@contextmanager
def compiling() -> Iterator[dict[str, Any]]:
    """Yield the `jit_options` for a block that compiles."""
    options, began = jit.get_options(), time.time()
    try:
        # The generated code declares quadrature tables that it does not always use.
        yield {"cffi_extra_compile_args": [*options["cffi_extra_compile_args"], "-w"]}
    except KeyboardInterrupt:
        # An unfinished C file is FFCx's lock: every later run would wait on it, and then fail.
        for source in options["cache_dir"].glob("libffcx_*.c"):
            with suppress(OSError):
                recent = source.stat().st_mtime >= began - 1  # file times are coarser
                if recent and not source.with_suffix(".c.cached").exists():
                    source.unlink()
        raise
    except (TimeoutError, RuntimeError) as error:
        # A kill leaves that lock, too. Under MPI, DOLFINx raises a RuntimeError on every rank.
        if "JIT" not in str(error):
            raise
        raise ComputationError(f"The form compiler failed. {error}") from error


def compile_form(form: Any) -> Any:
    """`dolfinx.fem.form` of a UFL form, or of a list of them."""
    with compiling() as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, points: Array, comm: MPI.Comm) -> fem.Expression:
    """A UFL expression, ready to be evaluated at points of the reference cell."""
    with compiling() as options:
        return fem.Expression(expression, points, comm=comm, jit_options=options)
