"""Drawing pictures in a child process, where a crash of the graphics driver costs no result."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from fem_oed.report.maps.headless import DISPLAYS, software_driver
from fem_oed.report.scenes import Scene
from fem_oed.runtime.files import replacing

_LAUNCHER = ("MPI", "PMI", "HYDRA", "HYDI", "OMPI", "I_MPI")
_CHILD = "from fem_oed.report.render import _draw_all; _draw_all()"


def render(scenes: dict[Path, Scene], timeout: float = 600) -> list[str]:
    """Draw each scene to its PNG file, all in one child process.

    Args:
        scenes: What to draw, by file.
        timeout: Seconds allowed for all of them.

    Returns:
        A message for each picture that failed. Its file is left as it was.
    """
    if not scenes:
        return []
    try:
        with tempfile.TemporaryDirectory(prefix="fem-oed-") as folder:
            ending = _run_child(list(scenes.values()), folder, timeout)
            causes = [
                _collect(Path(folder, f"{number}.png"), Path(path), ending)
                for number, path in enumerate(scenes)
            ]
    except OSError as error:
        causes = [str(error)] * len(scenes)
    return [f"{p} was not drawn: {c}" for p, c in zip(scenes, causes, strict=True) if c]


def _run_child(scenes: list[Scene], folder: str, timeout: float) -> str:
    """Run the child, and say how it ended in case a picture is missing."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER)}
    if driver := software_driver():
        # A forwarded or stale display is slower than none, or fatal.
        environment = driver | {k: v for k, v in environment.items() if k not in DISPLAYS}
    environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD, folder],
            input=pickle.dumps(scenes),
            env=environment,
            capture_output=True,
            timeout=timeout,
        )
    except subprocess.TimeoutExpired:
        return f"drawing took more than {timeout:g} s."
    if child.returncode < 0:
        return (
            f"the drawing process was ended ({signal.strsignal(-child.returncode)}). "
            "With no display it needs Mesa: install mesalib from conda-forge."
        )
    lines = child.stderr.decode(errors="replace").strip().splitlines()
    return lines[-1] if lines else f"the drawing process ended with status {child.returncode}."


def _collect(drawn: Path, path: Path, ending: str) -> str | None:
    """Put a finished picture in its place, or return why not."""
    if not drawn.exists():
        note = drawn.with_suffix(".txt")
        return note.read_text(encoding="utf-8") if note.exists() else ending
    try:
        with replacing(path) as scratch:
            scratch.write_bytes(drawn.read_bytes())
    except OSError as error:
        return f"{error.strerror}."
    return None


def _draw_all() -> None:
    """The child: scenes from standard input, and for each a picture or a note in the folder."""
    from fem_oed.report.maps.plotter import plotter

    for number, scene in enumerate(pickle.load(sys.stdin.buffer)):
        path = Path(sys.argv[1], f"{number}.png")
        try:
            window = plotter(scene, off_screen=True)
            with replacing(path) as scratch:
                window.screenshot(scratch)
            window.close()
        except Exception as error:
            path.with_suffix(".txt").write_text(f"{type(error).__name__}: {error}", "utf-8")
