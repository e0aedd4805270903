"""Run a model in JAGS, if that is installed."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

WARMUP, SWEEPS = 2000, 40_000


def is_installed():
    return shutil.which("jags") is not None


def as_r(values):
    def one(x):
        numbers = f"c({', '.join(map(str, x.ravel('F'))).replace('nan', 'NA')})"
        shape = ", ".join(map(str, x.shape))
        return f"structure({numbers}, .Dim = c({shape}))" if x.ndim > 1 else numbers

    return "".join(f'"{name}" <- {one(np.asarray(x, float))}\n' for name, x in values.items())


def run(model, glm):
    """The draws of interest, and the seconds that they took, without the set-up or the warm-up."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model").write_text(f"model {{ {model.jags} }}")
        (folder / "data").write_text(as_r(model.data))
        (folder / "init").write_text(as_r(model.init))
        start = ["load glm"] * glm + ['model in "model"', 'data in "data"', "compile"]
        start += ['parameters in "init"', "initialize", f"adapt {WARMUP}"]
        start += [f"monitor {name}" for name in model.of_interest]

        def seconds(*lines):
            (folder / "script").write_text("\n".join([*start, *lines, "exit\n"]))
            before = time.perf_counter()
            subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True)
            return time.perf_counter() - before

        taken = min(seconds(f"update {SWEEPS}") for _ in range(2)) - seconds()
        seconds(f"update {SWEEPS}", "coda *")
        chain = np.loadtxt(folder / "CODAchain1.txt", usecols=1)
        return chain.reshape(-1, SWEEPS).T, taken
