"""Make every table and figure of the paper's section 6.

Each experiment writes its tables as NAME.md and NAME.json, and its figures as PNG files.
docs/paper.md sets the results beside the paper's.

    python demos/reproduce_paper.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI
from paper import designs, estimators, fields, solvers
from paper.study import FULL, QUICK, Study

from fem_oed.report.results import prepare_folder
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.exits import clean_exit

EXPERIMENTS = {
    "cg": solvers.conjugate_gradients,
    "formulations": solvers.formulations,
    "estimators-1d": estimators.in_1d,
    "designs-1d": designs.in_1d,
    "fields-2d": fields.in_2d,
    "estimators-2d": estimators.in_2d,
    "designs-2d": designs.in_2d,
    "weak-to-strong": designs.weak_to_strong,
}


@clean_exit()
def main() -> None:
    """Run the experiments, and print their tables."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "--only",
        nargs="+",
        choices=EXPERIMENTS,
        default=list(EXPERIMENTS),
        metavar="NAME",
        help=f"some of {', '.join(EXPERIMENTS)} (all)",
    )
    parser.add_argument("--quick", action="store_true", help="coarse meshes and few trials")
    parser.add_argument("--out", type=Path, default=Path("paper-out"), help="for results")
    options = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        raise InputError("These experiments run on one rank. Start them without mpirun.")

    prepare_folder(options.out)
    study = Study(QUICK if options.quick else FULL, options.out)
    for name in options.only:
        print(study.write(name, EXPERIMENTS[name](study)), flush=True)
    print(f"Tables and figures: {options.out}")


if __name__ == "__main__":
    main()
