"""A cache of compiled forms that no kill, race or damage leaves in need of mending.

FFCx compiles in place, and an unfinished file is its lock, which a killed run leaves for ever. So
each module gets a folder of its own. It is built under another name and renamed when whole, and
its checksum is tested before its code is loaded.
"""

import atexit
import hashlib
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from fem_oed.runtime.console import logger

_SEAL = "checksum"
_ABANDONED = 86_400  # seconds after which an unfinished folder is no running program's


def cached[T](store: Path, key: str, load_or_build: Callable[[Path], T]) -> T:
    """Call FFCx with a folder that holds this module whole, or else with an empty one."""
    if _is_whole(store / key):
        return load_or_build(store / key)
    try:
        draft = _new_draft(store)
    except OSError:
        store = _temporary_store(store)
        if _is_whole(store / key):
            return load_or_build(store / key)
        draft = _new_draft(store)
    try:
        built = load_or_build(draft)
        _publish(draft, store / key)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    _remove_abandoned(store)
    return built


def _new_draft(store: Path) -> Path:
    draft = store / f"draft-{uuid.uuid4().hex}"
    draft.mkdir(parents=True)
    return draft


def _checksum(folder: Path) -> str:
    """Of the library, and of the names of the files by which FFCx finds it."""
    digest = hashlib.sha256()
    for path in sorted(folder.glob("libffcx_*")):
        digest.update(path.name.encode())
        if path.suffix == ".so":
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _is_whole(folder: Path) -> bool:
    try:
        return (folder / _SEAL).read_bytes() == _checksum(folder).encode()
    except OSError:
        return False


def _publish(draft: Path, entry: Path) -> None:
    # The module is loaded already, so a failure here only costs the next run a compilation.
    with suppress(OSError):
        (draft / _SEAL).write_text(_checksum(draft))
        if entry.exists() and not _is_whole(entry):
            shutil.rmtree(entry)
        draft.rename(entry)  # fails if another process was sooner


def _remove_abandoned(store: Path) -> None:
    for draft in store.glob("draft-*"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED:
                shutil.rmtree(draft)


@cache
def _temporary_store(unwritable: Path) -> Path:
    if MPI.COMM_WORLD.rank == 0:
        logger.warning(
            "Warning: %s cannot be written, so forms are compiled anew in each run. "
            "Set XDG_CACHE_HOME to a folder that can keep them.",
            unwritable,
        )
    store = Path(tempfile.mkdtemp(prefix="fem-oed-forms-"))
    atexit.register(shutil.rmtree, store, ignore_errors=True)
    return store
