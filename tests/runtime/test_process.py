"""Signals, launchers, memory limits, standard output and long loops."""

import gc
import json
import os
import signal

import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc
from support import DATA, command, run

import fem_oed as oed
from fem_oed.fem.meshing import meshes
from fem_oed.runtime import memory
from fem_oed.runtime.launcher import require_one_job

SMALL = DATA / "small2d.toml"


def test_sigterm_during_compilation_is_one_line_and_leaves_nothing(tmp_path):
    script = """
import signal, cffi
from fem_oed.__main__ import main
cffi.FFI.compile = lambda *arguments, **options: signal.raise_signal(signal.SIGTERM)
main()
"""
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    done = run("-c", script, "place", SMALL, "--quiet", cwd=tmp_path, env=cache)
    assert (done.returncode, done.stderr) == (143, "Terminated.\n")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_sigterm_ends_a_rank_that_waits_inside_mpi():
    script = """
import signal
from mpi4py import MPI
from fem_oed.runtime import exits
exits._PATIENCE = 0.3
with exits.clean_exit():
    if MPI.COMM_WORLD.rank:
        signal.raise_signal(signal.SIGTERM)
    MPI.COMM_WORLD.Barrier()
"""
    done = run("-c", script, ranks=2, timeout=30)
    assert (done.returncode, done.stderr) == (143, "Terminated.\n")


def test_a_script_ends_on_sigterm_with_no_crash_report():
    done = run("-c", "import signal, fem_oed; fem_oed.place; signal.raise_signal(signal.SIGTERM)")
    assert (done.returncode, done.stderr) == (-signal.SIGTERM, "")


@pytest.fixture
def launched(monkeypatch):
    def launch(variables):
        for name in [name for name in os.environ if name.startswith(("SLURM", "PMI", "OMPI"))]:
            monkeypatch.delenv(name)
        for pair in variables.split():
            monkeypatch.setenv(*pair.split("="))

    return launch


@pytest.mark.parametrize(
    ("variables", "launcher"),
    [
        ("SLURM_NTASKS=2", "srun started 2"),
        ("SLURM_JOB_ID=7 SLURM_STEP_ID=0 SLURM_PROCID=0 SLURM_NTASKS=2", "srun started 2"),
        ("SLURM_JOB_ID=7 SLURM_STEP_NUM_TASKS=3 SLURM_NTASKS=8", "srun started 3"),
        ("OMPI_COMM_WORLD_SIZE=4", "Open MPI's mpirun started 4"),
    ],
)
def test_copies_that_mpi_did_not_join_are_refused(launched, variables, launcher):
    launched(variables)
    with pytest.raises(oed.InputError, match=launcher):
        require_one_job()


@pytest.mark.parametrize(
    "variables",
    [
        "SLURM_JOB_ID=7 SLURM_PROCID=0 SLURM_NTASKS=16",
        "SLURM_JOB_ID=7 SLURM_STEP_NUM_TASKS=1 SLURM_NTASKS=16",
        "SLURM_JOB_ID=7 SLURM_STEP_NUM_TASKS=2 PMI_SIZE=1",
        "SLURM_NTASKS=2 FEM_OED_SEPARATE_COPIES=1",
    ],
    ids=["batch script", "srun -n 1", "mpirun -n 1", "on purpose"],
)
def test_one_process_in_a_larger_job_may_run(launched, variables):
    launched(variables)
    assert require_one_job() is None


def test_the_command_names_the_launcher_and_writes_nothing(tmp_path):
    done = command("place", SMALL, cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": "2"})
    assert done.returncode == 2 and done.stderr.startswith("Error: Slurm's srun")
    assert not list(tmp_path.iterdir())


def test_json_stands_alone_and_an_unread_option_is_named(tmp_path):
    options = {"PETSC_OPTIONS": "-fem_oed_step_ksp_view -fem_oed_stpe_pc_type lu"}
    done = command("place", SMALL, "--json", "--no-plot", cwd=tmp_path, env=options)
    assert json.loads(done.stdout)["proved_optimal"]
    assert "KSP Object" in done.stderr and "read -fem_oed_stpe_pc_type in" in done.stderr


@pytest.mark.parametrize(
    ("listing", "limited"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("0::/not/mounted/here", "memory.max"),
        ("5:cpu:/\n4:blkio,memory:/slurm/job/step\n0::/", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_any_enclosing_cgroup_counts(tmp_path, monkeypatch, listing, limited):
    for name, text in (("own", listing), ("slurm/job/step/memory.max", "max"), (limited, "5000")):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.delenv("FEM_OED_MEMORY_GB", raising=False)
    assert memory.rank_memory(MPI.COMM_SELF) == 5000


@pytest.mark.ranks
def test_the_matrices_of_earlier_meshes_are_freed():
    def matrix_references_after_a_problem():
        V = fem.functionspace(meshes.rectangle([[0, 0], [1, 1]], [3, 3]), ("P", 1))
        model = oed.AdvectionDiffusion(V, oed.TimeGrid(1, 1, 1), diffusivity=0.1)
        assert np.allclose(model.trajectory(1.0), 1)
        # A parked matrix keeps its reference to whatever is attached to it.
        matrix = PETSc.Mat().create(V.mesh.comm)
        matrix.compose("witness", witness)
        del V, model, matrix
        gc.collect()
        return witness.getRefCount() - 1

    witness = PETSc.Vec().create(PETSc.COMM_SELF)
    assert max(matrix_references_after_a_problem() for _ in range(3)) <= 1


def test_an_error_that_passed_through_a_shell_matrix_ends_the_run():
    script = """
import numpy as np, fem_oed as oed
from mpi4py import MPI
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Operator

def refuse(block):
    raise oed.InputError("refused")

with oed.clean_exit():
    Operator.symmetric(Layout.even(MPI.COMM_WORLD, 2), refuse, "it") @ np.ones(2)
"""
    done = run("-c", script, timeout=60)
    assert (done.returncode, done.stderr.strip()) == (2, "Error: refused")
