"""Runs notebooks, each in an empty folder, and writes the executed copies.

python .ci/notebooks.py build/notebooks docs/tutorials/*.ipynb

The kernel is the Python that runs this script, so it imports the torchpolar that is installed there.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

CELL_SECONDS = 300  # ends a cell that hangs


def run(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    if any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells):
        sys.exit(f"{path} is stored with outputs: clear them")
    # With no folders to search, a kernel that the user has registered cannot replace this Python.
    specs = KernelSpecManager(kernel_dirs=[])
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as sockets:
        kernel = AsyncKernelManager(transport="ipc", ip=f"{sockets}/kernel", kernel_spec_manager=specs)
        client = NotebookClient(notebook, km=kernel, timeout=CELL_SECONDS, record_timing=False)
        client.execute(cwd=folder, cleanup_kc=True)
        if left := sorted(file.name for file in Path(folder).iterdir()):
            sys.exit(f"{path} left files behind: {', '.join(left)}")
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description="Run notebooks, and write the executed copies.")
    parser.add_argument("out", type=Path, help="the folder for the executed copies")
    parser.add_argument("notebooks", type=Path, nargs="+")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for path in arguments.notebooks:
        began = time.monotonic()
        nbformat.write(run(path), arguments.out / path.name)
        print(f"{path}: {time.monotonic() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
