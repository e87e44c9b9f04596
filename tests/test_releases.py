"""Today's code against the records in `releases/`, which each release's own code or manual gave.

- `*-interface.txt` has the documented names, members and signatures. A default is written `...`.
- `*-manual.txt` has the examples of each page that was new or had changed. The page on the
  architecture is left out, since its example imports internal modules.
- `*-files.json` has what the release read from the files that it wrote, which are in `saved/`.

A released program must keep working, so add the records of a new release but change none.
"""

import inspect
import json
import re
from inspect import Parameter
from pathlib import Path

import numpy as np
import pytest

import qpanel as qp
from tests.helpers import quietly

RECORDS = Path(__file__).parent / "releases"
SAVED = Path(__file__).parent / "saved"
RELEASES = ["0.1.0", "0.2.1", "0.3.0"]
QUICK_PAGES = {"data.md", "estimates.md", "model.md", "study.md", "writing-a-criterion.md"}


def record(release, name):
    return (RECORDS / f"{release}-{name}").read_text(encoding="utf-8")


class Recorder(qp.Criterion):
    """Keeps the residuals that a user's criterion is handed."""

    def __init__(self):
        self.seen = []

    def value(self, residuals):
        self.seen.append(residuals)
        return 0.0


@pytest.fixture(scope="module")
def owners():
    """An object of each kind, got as a user gets it, since the classes' modules may change."""
    law = qp.simulation.two_points().model()
    result = law.fit()
    sample = qp.simulation.copula().model(200)
    points = quietly(sample.estimate, [0.3, 0.7])
    curve = law.sensitivity("x1", correlations=[0, 1])
    recorder = Recorder()
    law.evaluate([0], criterion=recorder)
    loading = qp.simulation.loading().model()
    joint = loading.fit(0.75, criterion=qp.LoadingDual(), region={"b0": 1, "b1": 1.5})
    return {
        "qpanel": qp,
        "Breakdown": curve.breakdown(),
        "Certificate": law.evaluate([1.5]).certificate,
        "Comparison": qp.compare([result]),
        "Criterion": recorder,
        "Diagnostics": law.diagnostics(),
        "Evaluation": law.evaluate([1.5]),
        "Example": qp.simulation.two_points(),
        "LineProjection": result.project("x1"),
        "LoadingComparison": joint.compare_single_quantiles(),
        "PanelQuantileModel": law,
        "PlaneProjection": qp.simulation.binary().model().fit().project("x1", "x2"),
        "PointResult": points[0.3],
        "PointSeries": points,
        "Residuals": recorder.seen[0],
        "ResultSeries": law.fit_quantiles([0.5]),
        "Sensitivity": curve,
        "SetResult": result,
        "SpecificationTest": sample.fit().specification_test(),
        "Summary": result.summary(),
        "WaldTest": points[0.3].test_zero_slopes(),
    }


def signature_of(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None"))


def positional_names(signature):
    parameters = signature.parameters.values()
    return [one.name for one in parameters if one.kind is Parameter.POSITIONAL_OR_KEYWORD]


def is_required(parameter):
    is_variadic = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return parameter.default is Parameter.empty and not is_variadic


def accepts_every_call(today, released):
    positions = positional_names(released)
    if positional_names(today)[: len(positions)] != positions:
        return False
    for name, parameter in released.parameters.items():
        # A `**` does not stand in for a name: the package has those to refuse unknown keywords.
        if name not in today.parameters:
            return False
        if today.parameters[name].kind not in (parameter.kind, Parameter.POSITIONAL_OR_KEYWORD):
            return False
    required_today = {name for name, one in today.parameters.items() if is_required(one)}
    required_then = {name for name, one in released.parameters.items() if is_required(one)}
    return required_today <= required_then


def still_holds(line, owners):
    path, has_signature, parameters = line.removesuffix(")").partition("(")
    kind, *modules, name = path.split(".")
    owner = owners[kind]
    for module in modules:
        owner = getattr(owner, module)
    # Reading a property could start a search, or be refused for this object.
    if name not in dir(owner):
        return False
    if name.startswith("__"):
        return True
    if not has_signature:
        # An attribute must not have become a method.
        return not inspect.isfunction(inspect.getattr_static(owner, name))
    return accepts_every_call(inspect.signature(getattr(owner, name)), signature_of(parameters))


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_signature_still_holds(release, owners):
    lines = record(release, "interface.txt").splitlines()
    assert lines
    assert [line for line in lines if not still_holds(line, owners)] == []


@pytest.mark.parametrize(
    ("today", "is_accepted"),
    [
        ("a, b=1, *, c=1", True),
        ("a=1, b=1, c=1, *, d=1", True),
        ("a, *, b=1, c=1", False),
        ("a, d=1, b=1, *, c=1", False),
        ("a, b, *, c=1", False),
        ("a, b=1, *, c=1, d", False),
        ("a, b=1, **unknown", False),
    ],
)
def test_a_break_of_a_signature_is_noticed(today, is_accepted):
    released = signature_of("a, b=..., *, c=...")
    assert accepts_every_call(signature_of(today), released) == is_accepted


def programs():
    for release in RELEASES:
        _, *parts = re.split(r"^### (.*)\n", record(release, "manual.txt"), flags=re.MULTILINE)
        for page, program in zip(parts[::2], parts[1::2], strict=True):
            marks = [] if page in QUICK_PAGES else [pytest.mark.slow]
            yield pytest.param(program, id=f"{release}-{page}", marks=marks)


@pytest.mark.parametrize("program", list(programs()))
def test_the_manuals_examples_run_and_their_assertions_hold(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(program, {"__name__": "__main__"})


def readings():
    for release in RELEASES:
        for name, reading in json.loads(record(release, "files.json")).items():
            yield pytest.param(name, reading, id=name)


@pytest.mark.parametrize(("name", "released"), list(readings()))
def test_a_file_reads_as_it_did_in_its_release(name, released):
    loaded = qp.load(SAVED / name)
    assert loaded.param_names == released["param_names"]
    assert loaded.nobs == released["nobs"]
    assert [loaded.kind, loaded.law, loaded.status, loaded.is_empty] == released["labels"]
    assert loaded.least_slack == released["least_slack"]
    assert loaded.cells["size"].tolist() == released["cells"]

    np.testing.assert_allclose(loaded.bounds(), released["bounds"])
    first = loaded.param_names[0]
    np.testing.assert_allclose(loaded.project(first).intervals, released["intervals"])
    if released["conf_int"] is not None:
        np.testing.assert_allclose(loaded.conf_int()[["lower", "upper"]], released["conf_int"])
    assert "Panel quantile" in str(loaded.summary(details=True))
