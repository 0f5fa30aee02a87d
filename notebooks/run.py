"""Execute the notebooks in place: ``python notebooks/run.py [name ...]``."""

from __future__ import annotations

import argparse
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).resolve().parent
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
SHARED_DATA = FOLDER.parents[1] / "shared" / "data"
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def kernel_environment() -> dict[str, str]:
    """The caller's environment, with this checkout's package, inline figures, and local data if there are any."""
    environment = dict(os.environ)
    environment.pop("MPLBACKEND", None)
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(FOLDER.parent), environment.get("PYTHONPATH")]))
    if SHARED_DATA.is_dir():
        environment.setdefault("BAYESCOV_DATA", str(SHARED_DATA))
    return environment


def execute(notebook: nbformat.NotebookNode) -> None:
    """Run every cell in a new kernel of this interpreter, and replace the outputs in memory."""
    with TemporaryDirectory() as scratch:
        sockets = {"transport": "ipc", "ip": str(Path(scratch) / "kernel")} if os.name == "posix" else {}
        # With no folders to search, a "python3" kernel that belongs to another environment cannot be picked.
        kernels = KernelSpecManager(kernel_dirs=[])
        manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=kernels, **sockets)
        client = NotebookClient(notebook, km=manager, timeout=1800, record_timing=False, coalesce_streams=True)
        client.execute(env=kernel_environment(), cwd=scratch, cleanup_kc=True)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # A finished progress bar leaves an empty display behind.
            cell.outputs = [output for output in cell.outputs if output.get("data", {}).get("text/html") != ""]
    notebook.metadata = nbformat.from_dict(METADATA)


def main(arguments: list[str] | None = None) -> int:
    """Execute the named notebooks, or all. One that fails is left as it was."""
    parser = argparse.ArgumentParser(description="Execute the notebooks in place.")
    parser.add_argument("names", nargs="*", help="file names or their beginnings, such as 02; by default all")
    chosen = []
    for name in parser.parse_args(arguments).names or [""]:
        matches = [path for path in NOTEBOOKS if path.name.startswith(Path(name).name)]
        if not matches:
            parser.error(f"no notebook begins with {name!r}. Choose from {', '.join(p.stem for p in NOTEBOOKS)}.")
        chosen += matches
    failed = False
    for path in dict.fromkeys(chosen):
        notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
        try:
            execute(notebook)
        except CellExecutionError as error:
            print(f"{path.name} failed, and is unchanged.\n{error}", file=sys.stderr)
            failed = True
        else:
            nbformat.write(notebook, path)
            print(f"{path.name}: {time.perf_counter() - start:.0f} s, {path.stat().st_size / 1000:.0f} kB", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
