"""An error inside a shell matrix reaches the caller as itself."""

import pytest
from mpi4py import MPI
from petsc4py import PETSc

from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Operator, unwrapped


def test_even_if_petscs_error_has_lost_its_cause():
    def fail(block):
        raise KeyError("the cause")

    layout = Layout.even(MPI.COMM_SELF, 3)
    operator = Operator(layout, layout, fail)
    shell = operator._shell
    with pytest.raises(KeyError, match="the cause"), unwrapped():
        try:
            shell.mult(*shell.createVecs())
        except PETSc.Error as error:
            raise PETSc.Error(error.ierr) from None
