"""Tables of several fits, as text and as LaTeX."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS

import qpanel as qp
from tests.helpers import case_model, normal_panel, quietly, sample_model


@pytest.fixture(scope="module")
def panel():
    return normal_panel(0, 400, 2).assign(state=lambda table: table["id"] % 50)


@pytest.fixture(scope="module")
def result(panel):
    return sample_model(panel, cluster="state").fit()


def row_of(table, label):
    (line,) = [line for line in table.as_text().splitlines() if line.startswith(label)]
    return line.removeprefix(label).split()


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_other_packages_keep_their_own_estimates_and_intervals(panel, result, alpha):
    within = PanelOLS.from_formula("y ~ x + EntityEffects", panel.set_index(["id", "t"])).fit()
    pooled = smf.quantreg("y ~ x", panel).fit(0.25)
    columns = {"set": result, "within": within, "pooled": pooled, "series": pd.Series({"x": 7.0})}
    found = qp.compare(columns, alpha=alpha).tidy().set_index("fit")
    interval = ["conf_lower", "conf_upper"]
    assert (
        found.loc["set", ["lower", "upper"]].tolist()
        == result.bounds().loc["x", ["lower", "upper"]].tolist()
    )
    assert found.loc["set", interval].tolist() == result.conf_int(alpha).loc["x"].tolist()
    assert (
        found.loc["within", interval].tolist() == within.conf_int(level=1 - alpha).loc["x"].tolist()
    )
    assert found.loc["pooled", interval].tolist() == pooled.conf_int(alpha=alpha).loc["x"].tolist()
    assert found["estimate"].tolist()[1:] == [within.params["x"], pooled.params["x"], 7]


def test_the_foot_of_the_table_describes_each_fit(panel, result):
    model = sample_model(panel)
    table = qp.compare(
        {"a": result, "b": model.fit_quantiles([0.4, 0.6]), "c": model.fit(max_correlation=0.3)}
    )
    assert row_of(table, "Quantile") == ["0.5", "0.4", "0.6", "0.5"]
    assert "Units: 400. Periods: 2." in " ".join(table.as_text().split())
    assert row_of(table, "Clusters") == ["50", "400", "400", "400"]
    assert "at most 0.3 in [c]; any dependence in the other columns" in " ".join(
        table.as_text().split()
    )


def test_rows_take_a_papers_labels(result):
    table = qp.compare([result], names={"x": "Treated"})
    assert (
        row_of(table, "Treated") == row_of(qp.compare([result]), "x")
        and "Treated &" in table.as_latex()
    )


def test_latex_is_for_the_readers_of_a_paper(panel):
    absorbed = quietly(lambda: sample_model(panel, "y ~ x + state + TimeEffects").fit())
    for latex in (
        qp.compare([absorbed]).as_latex("A & B", label="tab:a"),
        absorbed.summary().as_latex(),
    ):
        assert all(
            part in latex for part in (r"\toprule", r"\bottomrule", r"-\infty", "Khan and Tamer")
        )
        assert not any(
            part in latex for part in (r"\hline", "inf,", "=True", "()", "time\\_effects")
        )


def test_a_table_refuses_what_it_cannot_read(result):
    with pytest.raises(qp.QPanelError, match="statsmodels, linearmodels or pyfixest"):
        qp.compare([result, "within"])
    with pytest.raises(qp.QPanelError, match="No column.*'z'"):
        qp.compare([result], names="z")
    with pytest.raises(qp.QPanelError, match="empty"):
        qp.compare([])


def test_tidy_carries_the_interval_on_request(result):
    assert "conf_lower" not in result.tidy()
    found = result.tidy(conf_int=True, alpha=0.1)[["conf_lower", "conf_upper"]]
    np.testing.assert_array_equal(found, result.conf_int(0.1))


def test_a_law_has_no_clusters():
    assert "Clusters" not in str(qp.compare({"Law": case_model("two points").fit()}))
