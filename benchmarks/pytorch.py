"""Work for PyTorch, which has an environment of its own."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from absl import app, flags

PYTHON = flags.DEFINE_string("torch_python", None, "A Python with torch and the peers' libraries.")


def python() -> str:
    if not PYTHON.value:
        raise app.UsageError("The peers need PyTorch. Pass --torch_python.")
    return PYTHON.value


def exchange(code: str, *arguments: object, **arrays: np.ndarray) -> dict[str, np.ndarray]:
    """Runs `code`, which finds the `arrays` in the file `sys.argv[1]` and saves its own there."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "exchange.npz")
        np.savez(file, **arrays)
        subprocess.run([python(), "-c", code, file, *map(str, arguments)], check=True)
        return dict(np.load(file))
