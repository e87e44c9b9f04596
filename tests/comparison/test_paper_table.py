"""The table of a paper: standard errors, stars, digits, the foot and the note."""

import math

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS

import qpanel as qp
from qpanel.output.numbers import format_outward
from tests.helpers import case_model, normal_panel, quietly, sample_model

pytestmark = pytest.mark.filterwarnings("ignore::qpanel.QPanelWarning")
QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


@pytest.fixture(scope="module")
def wages():
    return qp.datasets.load_wage_panel()


@pytest.fixture(scope="module")
def model(wages):
    formula = "lwage ~ union + married + TimeEffects"
    return qp.PanelQuantileModel.from_formula(formula, wages, "nr", "year")


@pytest.fixture(scope="module")
def panel():
    return normal_panel(0, 400, 2)


@pytest.fixture(scope="module")
def bounds(panel):
    return sample_model(panel).fit()


def words_of(table):
    return " ".join(table.as_text().split())


def stars_of(pvalue):
    if pvalue < 0.01:
        return "***"
    if pvalue < 0.05:
        return "**"
    return "*" if pvalue < 0.1 else ""


def test_the_mean_and_five_quantiles_fit_a_page_and_say_once_what_they_share(model):
    results = {"Mean": model.estimate_mean(), **model.estimate(QUANTILES, "moments")}
    table = qp.compare(results, stars=True, digits=3)
    cells = table.to_frame()

    assert list(cells) == ["Mean", "q = 0.1", "q = 0.25", "q = 0.5", "q = 0.75", "q = 0.9"]
    for heading, result in zip(cells, results.values(), strict=True):
        value = f"{result.params['union']:.3f}{stars_of(result.pvalues['union'])}"
        assert cells[heading].tolist()[:2] == [value, f"({result.bse['union']:.3f})"]
    assert cells.loc["Observations"].tolist() == ["4,360"] * 6

    assert max(map(len, table.as_text().splitlines())) <= 80
    for shared in ("Units: 545", "clustered", "moments", "location and scale in the other columns"):
        assert words_of(table).count(shared) == 1
    assert "***p<0.01" in words_of(table)
    assert table.tidy()["fit"].unique().tolist() == ["Mean", *map(str, QUANTILES)]


def test_the_fit_is_shown_and_a_difference_is_named(model):
    points = model.estimate(QUANTILES, "moments")
    results = {"Spread": points.difference(0.9, 0.1), **points.location_and_scale(), **points}
    table = qp.compare(results, digits=2)
    fits = [f"{result.prsquared:.2f}" for result in points.values()]
    assert table.to_frame().loc["Pseudo R-squared"].tolist() == ["", "", "", *fits]
    assert "Quantile: 0.9 less 0.1 in [Spread]." in words_of(table)


def test_a_search_that_was_cut_short_does_not_look_significant():
    result = case_model("two isolated points").fit(time_limit=0)
    assert qp.compare([result]).to_frame().iloc[0, 0].endswith("]*")
    table = qp.compare([result], stars=True)
    assert table.to_frame().iloc[0, 0].endswith("]†")
    assert "† Computed conservatively" in words_of(table)
    assert r"^{\dagger}$" in table.as_latex()


def test_a_key_that_is_not_the_quantile_is_not_called_one(model):
    median = model.estimate(0.5, "moments")
    assert list(qp.compare({0.5: median, 0.7: median}).to_frame()) == ["0.5", "0.7"]


def test_other_packages_give_their_standard_errors_and_stars(wages):
    ols = smf.ols("lwage ~ union + hours", wages).fit(cov_type="HC1")
    indexed = wages.set_index(["nr", "year"])
    within = PanelOLS.from_formula("lwage ~ union + hours + EntityEffects", indexed).fit()
    fixest = pyfixest.feols("lwage ~ union + hours | nr + year", wages, vcov={"CRV1": "nr"})
    cells = qp.compare([ols, within, fixest], "hours", stars=True, digits=7).to_frame()

    errors = [ols.bse, within.std_errors, fixest.se()]
    assert cells.iloc[1].tolist() == [f"({one['hours']:.7f})" for one in errors]
    pvalues = [ols.pvalues, within.pvalues, fixest.pvalue()]
    stars = [text.lstrip("-0123456789.") for text in cells.iloc[0]]
    assert stars == [stars_of(one["hours"]) for one in pvalues]
    assert cells.loc["Standard errors"].tolist() == ["robust", "classical", "clustered"]


def test_a_small_standard_error_is_not_printed_as_zero(panel):
    exact = smf.ols("I(5000 * x + y / 1000) ~ x", panel).fit()
    assert qp.compare([exact], "x", digits=3).to_frame().iloc[1, 0] == "(<0.001)"
    printed = qp.compare([exact], "x").to_frame().iloc[1, 0]
    assert float(printed.strip("()")) == pytest.approx(exact.bse["x"], rel=0.01)


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [
        (0.126, 0.131, "[0.12, 0.14]"),
        (-0.001, -0.0001, "[-0.01, 0.00]"),
        (0.29, 0.1 + 0.2, "[0.29, 0.30]"),
        (-math.inf, math.inf, "[-inf, inf]"),
        (math.nan, math.nan, "empty"),
    ],
)
def test_fixed_digits_round_bounds_outward(lower, upper, expected):
    assert format_outward(lower, upper, 2) == expected


def test_bounds_keep_their_interval_and_get_no_stars(panel, bounds):
    ols = smf.ols("y ~ x", panel).fit()
    lower, upper = bounds.bounds().loc["x", ["lower", "upper"]]
    by_default = qp.compare([bounds, ols], stars=True, digits=1).to_frame()
    assert by_default.iloc[0, 0] == f"[{np.floor(10 * lower) / 10}, {np.ceil(10 * upper) / 10}]"
    assert by_default.iloc[1, 1] == "({:.1f}, {:.1f})".format(*ols.conf_int().loc["x"])

    with_errors = qp.compare([bounds, ols], show="se", digits=3)
    assert with_errors.to_frame().iloc[1, 1] == f"({ols.bse['x']:.3f})"
    assert "standard errors, and under bounds 95%" in words_of(with_errors)


def test_stars_can_stand_without_standard_errors(model):
    cells = qp.compare([model.estimate_mean()], conf_int=False, stars=True).to_frame()
    assert cells.index[:2].tolist() == ["union", "married"]
    assert cells.iloc[0, 0].endswith("***")


def test_the_row_of_unit_effects_is_true_of_each_column(model, wages):
    indexed = wages.set_index(["nr", "year"])
    results = [
        *(model.estimate(0.5, method) for method in ("moments", "mundlak", "pooled")),
        PanelOLS.from_formula("lwage ~ union + EntityEffects", indexed).fit(),
        PanelOLS.from_formula("lwage ~ union + TimeEffects", indexed).fit(),
        smf.ols("lwage ~ union", wages).fit(),
    ]
    cells = qp.compare(results, conf_int=False).to_frame()
    assert cells.loc["Unit effects"].tolist() == ["yes", "means", "no", "yes", "no", ""]

    fixest = pyfixest.feols("lwage ~ union | nr + year", wages)
    cells = qp.compare([fixest, results[0]], conf_int=False).to_frame()
    assert cells.loc["Fixed effects"].tolist() == ["nr, year", "unit, time"]


def test_instruments_and_the_first_stage_are_shown(panel):
    noise = np.random.default_rng(1).normal(size=len(panel))
    data = panel.assign(z=panel["x"] + noise)
    two_stages = sample_model(data, "y ~ [x ~ z]").estimate_mean()
    cells = qp.compare([sample_model(data, "y ~ x").estimate_mean(), two_stages]).to_frame()
    assert cells.loc["Instruments"].tolist() == ["none", "z"]
    assert cells.loc["First-stage F, x"].tolist() == ["", f"{two_stages.first_stage['x']:.1f}"]


def test_only_an_estimate_of_the_bounded_slope_is_held_against_the_bounds(panel, bounds):
    shifted = panel.assign(y=panel["y"] + 50 * panel["x"])
    far = sample_model(shifted)
    results = {
        "Bounds": bounds,
        "Canay": quietly(lambda: far.estimate(0.5, "canay", draws=5)),
        "Series": pd.Series({"x": 50.0}),
        "Mean": far.estimate_mean(),
        "OLS": smf.ols("y ~ x", shifted).fit(),
        "QR": smf.quantreg("y ~ x", shifted).fit(0.5),
    }
    table = qp.compare(results)
    is_marked = [text.endswith("+") for text in table.to_frame().iloc[0]]
    assert is_marked == [False, True, True, False, False, False]
    assert "in [Mean], [OLS] are for another slope" in words_of(table)
    assert "in [QR] are for another slope" in words_of(table)
    assert "in [Canay] has a bias" in words_of(table)
    assert "bias" not in words_of(qp.compare([far.estimate(0.5, "unconditional")]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"show": "t"}, "'se' or 'interval'"),
        ({"digits": -1}, "digits must be a whole number"),
        ({"stars": "yes"}, "True or False"),
        ({"show": "se", "conf_int": False}, "conf_int=False"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(qp.QPanelError, match=words):
        qp.compare([pd.Series({"x": 1.0})], **options)


def test_the_note_credits_the_method_unless_the_author_writes_it(model):
    points = model.estimate([0.25, 0.75], "moments")
    assert "Machado and Santos Silva" in words_of(qp.compare(points))
    own = qp.compare(points, note="Errors are clustered by worker.")
    assert words_of(own).endswith("= Errors are clustered by worker.")
    assert "Machado" not in own.as_latex()
    with pytest.raises(qp.QPanelError, match="note must be text"):
        qp.compare(points, note=False)


def test_only_a_table_that_no_type_fits_is_shrunk(model):
    many = model.estimate(np.arange(1, 14) / 14, "moments")
    assert "resizebox" in qp.compare(many, stars=True).as_latex()
    assert "resizebox" not in qp.compare(model.estimate(QUANTILES, "moments")).as_latex()


def test_the_note_of_a_table_with_instruments_says_each_thing_once():
    firms = qp.datasets.load_training()
    formula = "lemploy ~ [hrsemp ~ grant] + TimeEffects"
    model = qp.PanelQuantileModel.from_formula(formula, firms, "fcode", "year")
    columns = {"Mean": model.estimate_mean(), "Median": model.estimate(0.5, "powell")}
    assert columns["Mean"].nobs < columns["Median"].nobs
    text = " ".join(str(qp.compare(columns)).split())
    assert text.count("to be independent") == 1
    assert "exogenous instruments" in text


def test_few_digits_leave_a_measure_of_fit_readable(model):
    mean = model.estimate_mean()
    cell = qp.compare([mean], digits=0).to_frame().loc["Within R-squared"].iloc[0]
    assert cell == f"{mean.rsquared_within:.2f}"
