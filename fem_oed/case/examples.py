"""The commented cases that `fem-oed init` writes. Their files are in the folder `examples`."""

import os
from pathlib import Path

from fem_oed.case.messages import listed, quoted
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.files import replacing

NAMES = ("plume", "rod", "room", "leaks", "methane", "groundwater")


def write_example(folder: str | Path, name: str = NAMES[0]) -> Path:
    """Write `case.toml` and its tables into `folder`, and return the case's path.

    Nothing is written if any of the files exists. Under MPI, call it on one rank.
    """
    if name not in NAMES:
        raise InputError(f"there is no example {quoted(name)}. Choose from {listed(NAMES)}.")
    folder, sources = Path(folder), sorted((Path(__file__).with_suffix("") / name).iterdir())
    if taken := [file.name for file in sources if os.path.lexists(folder / file.name)]:
        raise InputError(f"{folder} already holds {listed(taken)}. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in sources:
            with replacing(folder / file.name) as scratch:
                scratch.write_bytes(file.read_bytes())
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}). Choose another.") from None
    return folder / "case.toml"
