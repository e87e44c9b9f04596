import ast
import subprocess
import sys
from pathlib import Path

import qpanel as qp

LAYERS = [
    "_version",
    "_typing",
    "errors",
    "arguments",
    "limits",
    "ties",
    "datasets",
    "data",
    "programs",
    "sets",
    "criteria",
    "search",
    "inference",
    "results",
    "diagnostics",
    "model",
    "simulation",
]


def test_imports_run_one_way():
    root = Path(qp.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if layer in LAYERS else []:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("qpanel"):
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert max(map(LAYERS.index, targets)) <= LAYERS.index(layer), (path, node.module)


def test_matplotlib_and_cvxpy_load_only_when_needed():
    code = (
        "import sys, qpanel as qp; str(qp.simulation.two_points().model(50).fit().summary());"
        "print(sorted({'matplotlib', 'cvxpy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_the_demonstration_writes_a_new_figure(tmp_path):
    (tmp_path / "qpanel-wage-panel.png").write_text("mine")
    run = subprocess.run([sys.executable, "-m", "qpanel"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "union" in run.stdout and run.stderr == ""
    assert (tmp_path / "qpanel-wage-panel.png").read_text() == "mine"
    assert (tmp_path / "qpanel-wage-panel-2.png").read_bytes().startswith(b"\x89PNG")


def test_the_bundled_panels():
    assert qp.datasets.load_wage_panel().groupby("year")["nr"].nunique().tolist() == [545] * 8
    assert qp.datasets.load_airfare().groupby("year")["id"].nunique().tolist() == [1149] * 4
