import ast
import pathlib
import subprocess
import sys

import jaxsample

ROOT = pathlib.Path(jaxsample.__file__).parent
LAYERS = [
    *("core", "xla", "tracing", "interval", "analysis", "trials", "random", "concave", "envelope"),
    *("quantiles", "dist", "exact", "estimate", "moves", "chains"),
]


def layer(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def test_imports_point_down():
    for path in ROOT.rglob("*.py"):
        own = layer(path.relative_to(ROOT).parts[0])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for parts in ((prefix + alias.name).split(".") for alias in node.names):
                    assert "_src" not in parts, f"{path} uses a private API"
                    if parts[0] == "jaxsample":
                        assert layer([*parts, ""][1]) <= own, f"{path} imports {parts}"


def test_no_folder_is_skipped_for_its_name(pytestconfig):
    """Tools take a folder named `dist` for build output."""
    assert "dist" not in pytestconfig.getini("norecursedirs")
    assert "dist/" not in (ROOT.parent / ".gitignore").read_text().split()


def test_init_files_hold_only_names():
    for path in ROOT.rglob("__init__.py"):
        for node in ast.parse(path.read_text()).body:
            assert isinstance(node, ast.Expr | ast.ImportFrom | ast.Assign), path


def test_importing_changes_nothing_and_loads_no_extra():
    program = """
import sys, jax
before, loaded = dict(jax.config.values), set(sys.modules)
import jaxsample
assert all(jax.config.values[name] == value for name, value in before.items())
extras = {"scipy", "matplotlib", "tqdm", "numpyro", "distrax", "arviz", "tensorflow_probability"}
assert not extras & {name.split(".")[0] for name in set(sys.modules) - loaded}
assert not jax.live_arrays()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
