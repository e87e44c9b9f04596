"""The package's layers, what it loads, and the rules of style that ruff does not check."""

import ast
import gc
import re
import runpy
import subprocess
import sys
import weakref
from functools import cache
from pathlib import Path

import pytest

import qpanel as qp
from tests.helpers import normal_panel, sample_model

ROOT = Path(qp.__file__).parent

# Lowest first. A part imports only from itself and from the parts before it.
LAYERS = [
    "_version",
    "_typing",
    "errors",
    "wording",
    "arguments",
    "threads",
    "clock",
    "jobs",
    "limits",
    "ties",
    "datasets",
    "regression",
    "data",
    "output",
    "bounds",
    "estimates",
    "comparison",
    "saved",
    "model",
    "simulation",
]
LAYERS_OF_BOUNDS = [
    "few_clusters",
    "prediction",
    "cells",
    "programs",
    "sets",
    "records",
    "reporting",
    "residuals",
    "criteria",
    "shortfall",
    "search",
    "loadings",
    "inference",
    "fitting",
    "results",
    "diagnostics",
]
ENTRY_POINTS = {"qpanel.__init__", "qpanel.__main__"}  # these stand above all layers

SLOW_IMPORTS = {
    "approx_chol",
    "clarabel",
    "cvxpy",
    "highspy",
    "joblib",
    "matplotlib",
    "scipy.optimize",
    "scipy.spatial",
    "shapely",
    "sklearn",
}


@cache
def modules():
    """The nodes of each module's syntax tree, by the module's dotted name."""
    nodes = {}
    for path in sorted(ROOT.rglob("*.py")):
        name = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        nodes[name] = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    return nodes


def imported_names(module):
    """The dotted name of everything that a module imports, at its top or in a function."""
    names = []
    for node in modules()[module]:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def part_of(name, package):
    """The part of `package` in which a dotted name lies, or None for a name outside it."""
    if not name.startswith(f"{package}."):
        return None
    return name.removeprefix(f"{package}.").split(".")[0]


def imports_between_parts(package):
    """Each module of `package`, with its own part and a part of `package` that it imports."""
    for module in modules():
        own = part_of(module, package)
        if own is None or module in ENTRY_POINTS:
            continue
        for name in imported_names(module):
            imported = part_of(name, package)
            if imported is not None:
                yield module, own, imported


def upward_imports(package, layers):
    return [
        (module, imported)
        for module, own, imported in imports_between_parts(package)
        if layers.index(imported) > layers.index(own)
    ]


def places_of(is_offending):
    """The module and the line of each node for which the function is true."""
    places = []
    for module, nodes in modules().items():
        places += [f"{module}:{node.lineno}" for node in nodes if is_offending(node)]
    return places


def test_every_part_has_a_layer():
    parts = {part_of(module, "qpanel") for module in modules()}
    assert parts == {*LAYERS, "__init__", "__main__"}
    parts_of_bounds = {part_of(module, "qpanel.bounds") for module in modules()}
    assert parts_of_bounds == {*LAYERS_OF_BOUNDS, "__init__", None}


def test_imports_run_one_way():
    assert upward_imports("qpanel", LAYERS) == []
    assert upward_imports("qpanel.bounds", LAYERS_OF_BOUNDS) == []


def test_bounds_and_estimates_do_not_import_each_other():
    offenders = [
        module
        for module, own, imported in imports_between_parts("qpanel")
        if {own, imported} == {"bounds", "estimates"}
    ]
    assert offenders == []


def test_callers_see_only_the_searchs_problem_and_answer():
    used = set()
    for module in modules():
        if part_of(module, "qpanel.bounds") not in ("search", "loadings"):
            used |= {part_of(name, "qpanel.bounds.search") for name in imported_names(module)}
    assert used - {None} == {"problem", "run", "sampling"}


def test_only_the_clock_reads_the_time():
    readers = set()
    for module in modules():
        if any(name.split(".")[0] == "time" for name in imported_names(module)):
            readers.add(part_of(module, "qpanel"))
    # The study reports how long its fits take.
    assert readers - {"simulation"} == {"clock"}


def own_names(nodes):
    """The functions, fields and attributes of `self` that a module defines."""
    names = set()
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            names.add(node.target.id)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "self":
            names.add(node.attr)
    return names


def test_no_module_reads_another_modules_private_attributes():
    of_the_standard_library = {"_getframe", "_make", "_replace"}
    for module, nodes in modules().items():
        attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        private = {name for name in attributes if re.match("_[a-z]", name)}
        assert private - own_names(nodes) - of_the_standard_library == set(), module


def test_no_expression_assigns():
    assert places_of(lambda node: isinstance(node, ast.NamedExpr)) == []


def packs_assignments(node):
    """Whether a statement is `a, b = x, y`, other than a swap."""
    if not (isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple)):
        return False
    values = sorted(ast.unparse(value) for value in node.value.elts)
    return any(
        isinstance(target, ast.Tuple | ast.List) and sorted(map(ast.unparse, target.elts)) != values
        for target in node.targets
    )


def test_each_assignment_has_its_own_line():
    assert places_of(packs_assignments) == []


def test_a_criterion_has_only_the_documented_methods():
    public = {name for name in vars(qp.Criterion) if not name.startswith("_")}
    assert public == {
        "value",
        "conditions",
        "describe",
        "allows_predetermined",
        "centres",
        "depends_on_order_only",
    }


def test_slow_imports_wait_until_they_are_needed():
    program = """
import sys

import qpanel as qp
print(*sys.modules)

data = qp.datasets.load_wage_panel()
model = qp.PanelQuantileModel.from_formula("lwage ~ union + TimeEffects", data, "nr", "year")
str(model.estimate(draws=5).summary())
print(*sys.modules)

str(qp.simulation.two_points().model(50).fit().summary())
print(*sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT.parent, text=True)
    after_import, after_estimate, after_fit = (set(line.split()) for line in printed.splitlines())
    assert after_fit & {"cvxpy", "matplotlib", "sklearn"} == set()
    assert after_import & SLOW_IMPORTS == set()
    assert after_estimate & SLOW_IMPORTS == set()


@pytest.mark.parametrize("work", ["fit", "estimate"])
def test_a_model_is_freed_as_soon_as_it_is_dropped(work):
    """Otherwise a loop over large tables holds many of them at once."""
    gc.disable()
    try:
        model = sample_model(normal_panel(0, 300, 3))
        getattr(model, work)().summary()
        panel = weakref.ref(model._design.panel)
        del model
        assert panel() is None
    finally:
        gc.enable()


@pytest.mark.slow
def test_the_demonstration_writes_new_figures(tmp_path, monkeypatch, capfd, recwarn):
    (tmp_path / "qpanel-wage-panel.png").write_text("mine")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["qpanel"])
    runpy.run_module("qpanel", run_name="__main__")

    printed = capfd.readouterr()
    readme = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
    shown = re.findall(r"^```text\n(.*?)^```$", readme, re.DOTALL | re.MULTILINE)
    assert len(shown) == 2
    assert all(block in printed.out for block in shown)
    assert printed.err == ""
    assert [str(warning.message) for warning in recwarn] == []
    assert (tmp_path / "qpanel-wage-panel.png").read_text() == "mine"
    assert (tmp_path / "qpanel-wage-panel-2.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "qpanel-training.png").read_bytes().startswith(b"\x89PNG")
