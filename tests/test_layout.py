"""The folders are layers: imports point down, and none goes round in a circle."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "jcvma_torch"
# From the top down. Folders on one line do not know each other.
LAYERS = [
    "__init__ __main__ baselines plots",
    "_cli _moved",
    "lightning studies",
    "_report",
    "_estimators",
    "_encoding",
    "_io",
    "_api",
    "_models",
    "_averaging",
    "_autograd",
    "_solvers",
    "_core",
]
DEPTH = {name: depth for depth, line in enumerate(LAYERS) for name in line.split()}


def imported(file, source):
    """The package's files that the source imports, inside functions and for type checking too."""
    package = ".".join(file.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            written = "." * getattr(node, "level", 0) + (getattr(node, "module", None) or "")
            base = resolve_name(written, package).split(".") if written else []
            for alias in node.names:
                parts = [*base, *alias.name.split(".")]
                if parts[0] == PACKAGE.name:
                    paths = (PACKAGE.parent.joinpath(*parts[:end]) for end in range(len(parts), 0, -1))
                    files = (
                        each for path in paths for each in (path.with_suffix(".py"), path / "__init__.py")
                    )
                    yield next(each for each in files if each.is_file())


def layer(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def wrong_way(file, targets):
    return [
        each for each in targets if layer(each) != layer(file) and DEPTH[layer(each)] <= DEPTH[layer(file)]
    ]


IMPORTS = {file: set(imported(file, file.read_text())) for file in PACKAGE.rglob("*.py")}


def test_imports_point_down():
    assert not {file: found for file in IMPORTS if (found := wrong_way(file, IMPORTS[file]))}


@pytest.mark.parametrize(
    "line",
    ["from .._api.functions import jcvma", "def f():\n from .. import plots", "import jcvma_torch._io.text"],
)
def test_an_upward_import_would_be_noticed(line):
    file = PACKAGE / "_core" / "loss.py"
    assert wrong_way(file, imported(file, line))


def test_no_files_import_each_other():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)  # it raises on a circle


def test_few_private_files_lie_at_the_top():
    assert len(list(PACKAGE.glob("_*.py"))) <= 3


def test_the_compile_cache_notices_every_file_that_a_kernel_reads():
    from jcvma_torch._solvers.compiled.runtime import jit

    kernels = (PACKAGE / "_solvers" / "compiled").rglob("*.py")
    read = {target for file in kernels for target in (file, *IMPORTS[file])}
    assert read <= {path.resolve() for path in jit._SOURCES}
