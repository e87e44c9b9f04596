"""No answer depends on a variable's origin or scale, even where its powers are nearly collinear."""

import re

import numpy as np
import pandas as pd
import pytest

import qpanel as qp
from tests.helpers import controls_panel, law_model, law_table, random_law, sample_model, slow

pytestmark = pytest.mark.filterwarnings("ignore::qpanel.QPanelWarning")

ESTIMATORS = [{"method": method} for method in ("koenker", "canay", "moments", "mundlak")] + [
    {"penalty": 0.5}
]
# The variable, the periods, the share of rows that is missing, and the end of the formula.
DESIGNS = [
    ("year", 20, 0.0, ""),
    ("year", 9, 0.1, ""),
    ("year", 12, 0.0, " | id[t]"),
    ("age", 8, 0.1, " + TimeEffects"),
    ("age", 10, 0.1, " | g^t"),
    ("birth", 6, 0.1, ""),
]


def trending_panel(seed, variable="year", periods=20, missing=0.0, n=40):
    """`x` and `y` share a quartic in `v`, so leaving out any power moves the slope of 0.5."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(n * periods), periods)
    birth = rng.integers(-5, 6, n)[unit]
    v = {"year": period - periods // 2, "age": period - periods // 2 - birth, "birth": birth}[
        variable
    ]
    s = v / v.std()
    trend = s**4 / 5 + s**3 / 2 - s**2 / 3
    x = trend + rng.normal(size=len(v))
    y = 0.5 * x + 2 * trend + rng.normal(size=n)[unit] + rng.normal(size=len(v))
    data = pd.DataFrame({"id": unit, "t": period, "g": unit % 3, "v": v, "x": x, "y": y})
    return data.sample(frac=1 - missing, random_state=seed)


def model(formula, data, **keywords):
    return qp.PanelQuantileModel.from_formula(formula, data, "id", "t", **keywords)


def powers(degree):
    return " + ".join(["v", *(f"I(v**{power})" for power in range(2, degree + 1))])


def polynomial_cases():
    """Every design with every degree. One degree of each design is a quick case."""
    for number, quick_degree in zip(range(len(DESIGNS)), [4, 3, 2, 3, 2, 4], strict=True):
        for degree in (2, 3, 4):
            yield (number, degree) if degree == quick_degree else slow(number, degree)


@pytest.mark.parametrize(("number", "degree"), list(polynomial_cases()))
def test_the_origin_and_scale_of_a_polynomial_move_no_other_answer(number, degree):
    variable, periods, missing, effects = DESIGNS[number]
    rng = np.random.default_rng([number, degree])
    data = trending_panel(number, variable, periods, missing)
    formula = f"y ~ x + {powers(degree)}{effects}"
    centred = model(formula, data)
    slopes = [centred.estimate(0.37, **options).params["x"] for options in ESTIMATORS]
    ends = ["lower", "upper", "conf_lower", "conf_upper"]
    bounds = centred.fit().tidy(conf_int=True).loc[0, ends].to_numpy(dtype=float)
    for origin, scale in [(2000, 1), (rng.uniform(-1000, 1000), 10 ** rng.uniform(-3, 3)), (20, 1)]:
        moved = model(formula, data.assign(v=scale * (data["v"] + origin)))
        assert [
            moved.estimate(0.37, **options).params["x"] for options in ESTIMATORS
        ] == pytest.approx(slopes, abs=2e-4)
        found = moved.fit().tidy(conf_int=True).loc[0, ends].to_numpy(dtype=float)
        for pair in (slice(0, 2), slice(2, 4)):
            assert found[pair] == pytest.approx(bounds[pair], abs=0.1 * np.ptp(bounds[pair]))
        assert found[2] < 0.5 < found[3]


@pytest.mark.parametrize("method", ["koenker", "canay", "moments", "mundlak"])
def test_the_polynomials_own_coefficients_are_those_of_the_binomial_theorem(method):
    data = trending_panel(0)
    b1, b2, b3 = model(f"y ~ x + {powers(3)}", data).estimate(0.37, method).params.iloc[1:]
    found = (
        model(f"y ~ x + {powers(3)}", data.assign(v=data["v"] + 2000))
        .estimate(0.37, method)
        .params.iloc[1:]
    )
    expected = [b1 - 2 * 2000 * b2 + 3 * 2000**2 * b3, b2 - 3 * 2000 * b3, b3]
    assert found.tolist() == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_polynomials_own_bounds_hold_the_truth_and_exclude_by_certificate():
    data = trending_panel(0)
    spread = data["v"].std(ddof=0)
    centred = np.polynomial.Polynomial([0, 0, -2 / 3 / spread**2, 1 / spread**3, 0.4 / spread**4])
    truth = [0.5, *centred(np.polynomial.Polynomial([-2000, 1])).coef[1:]]
    by_year = model(f"y ~ x + {powers(4)}", data.assign(v=data["v"] + 2000))
    bounds = by_year.fit().bounds()
    assert ((bounds["lower"] < truth) & (truth < bounds["upper"])).all()
    highest = model(f"y ~ x + {powers(4)}", data).fit().bounds().iloc[-1, :2]
    assert bounds.iloc[-1, :2].tolist() == pytest.approx(
        highest.tolist(), abs=0.1 * np.ptp(highest)
    )
    assert by_year.evaluate(truth).feasible
    outside = by_year.evaluate([9, *truth[1:]])
    assert not outside.feasible and outside.certificate.verify()


@pytest.mark.parametrize("seed", [0, slow(1), slow(2), slow(3)])
@pytest.mark.parametrize("loadings", [False, True])
def test_a_laws_set_is_the_same_in_a_nearly_singular_basis(seed, loadings):
    """With columns `x1` and `1000 x1 + x2`, the slopes `b1, b2` become `b1 - 1000 b2, b2`."""
    table = law_table(random_law(np.random.default_rng(seed), periods=2, k=2, paths=3, fits=True))
    plain, tilted = law_model(table), law_model(table.assign(x2=1000 * table["x1"] + table["x2"]))
    change = np.array([[1, -1000], [0, 1]])
    answers = set()
    for point in (
        np.random.default_rng(seed).integers(-2, 3, (12, 2)) * (np.arange(12) > 0)[:, None]
    ):
        if loadings:
            keywords = {"q": 0.75, "criterion": qp.LoadingDual(intercept=True)}
            given = [np.r_[b, b, 1, 4] for b in (point, change @ point)]
        else:
            keywords, given = {}, [point, change @ point]
        expected = plain.evaluate(given[0], **keywords).value
        assert tilted.evaluate(given[1], **keywords).value == pytest.approx(expected, abs=1e-6)
        answers.add(round(expected, 6))
    assert len(answers) > 1


def test_powers_among_the_absorbed_slopes_keep_the_slope():
    data = trending_panel(0)
    slopes = []
    for origin in (0, 2000):
        columns = {f"v{power}": (data["v"] + origin) ** power for power in range(1, 5)}
        slopes.append(
            model("y ~ x | g[v1, v2, v3, v4]", data.assign(**columns)).estimate(0.37).params["x"]
        )
    assert slopes[1] == pytest.approx(slopes[0], abs=1e-4)


@pytest.mark.parametrize(("origin", "degree"), [(2000.0, 6), (1.6e9, 2), (1e6, 3), (1e5, 4)])
def test_powers_past_floating_point_are_refused_with_a_remedy_that_works(origin, degree):
    data = trending_panel(0)
    far = data.assign(v=data["v"] + origin)
    with pytest.raises(qp.QPanelError, match=r"'I\(v \*\* \d\)'.*collinear.*'v'.*subtract"):
        model(f"y ~ x + {powers(degree)}", far)
    followed = " + ".join(f"I((v - {origin})**{power})" for power in range(1, degree + 1))
    expected = model(f"y ~ x + {powers(degree)}", data).estimate(0.37).params["x"]
    assert model(f"y ~ x + {followed}", far).estimate(0.37).params["x"] == pytest.approx(expected)


def test_a_cubic_that_was_stored_in_single_precision_is_refused():
    data = trending_panel(0)
    year = data["v"] + 2000.0
    data = data.assign(**{f"year{power}": (year**power).astype("float32") for power in (1, 2, 3)})
    with pytest.raises(qp.QPanelError, match="'year3'.*collinear.*'year1', 'year2'"):
        model("y ~ x + year1 + year2 + year3", data)


@pytest.mark.parametrize("dtype", [slow("float64"), "float32"])
@pytest.mark.parametrize("effects", ["", " + TimeEffects", " | g^t"])
def test_a_rounded_sum_of_columns_is_collinear_with_them(dtype, effects):
    data = trending_panel(0)
    parts = 10 + np.random.default_rng(1).normal(size=(2, len(data))) / 10
    columns = {"a": parts[0], "b": parts[1], "total": parts.sum(axis=0)}
    data = data.assign(**{name: values.astype(dtype) for name, values in columns.items()})
    whole = model(f"y ~ x + a + b + total{effects}", data)
    found = whole.estimate(0.37).params
    assert list(found.index[found.isna()]) == ["a", "b", "total"]
    assert found["x"] == pytest.approx(
        model(f"y ~ x + a + b{effects}", data).estimate(0.37).params["x"], abs=1e-4
    )
    assert np.isinf(whole.fit().bounds()["upper"].iloc[:4]).tolist() == [False, True, True, True]


def test_the_warning_on_collinear_columns_names_what_can_go():
    data = trending_panel(0)
    kind = np.random.default_rng(1).integers(3, size=len(data))
    data = data.assign(
        x=data["x"] + kind, y=data["y"] + 2 * kind, **{f"k{j}": 1 * (kind == j) for j in range(3)}
    )
    with pytest.warns(qp.QPanelWarning) as caught:
        full = model("y ~ x + k0 + k1 + k2", data).estimate(0.37).params
    (spare,) = re.findall(r"Without (\w+),", " ".join(str(one.message) for one in caught))
    followed = model(f"y ~ x + k0 + k1 + k2 - {spare}", data).estimate(0.37).params
    assert followed.notna().all()
    assert followed["x"] == pytest.approx(full["x"], abs=1e-6)


def test_the_time_effects_of_a_long_panel_need_no_copy_of_the_table():
    model = sample_model(controls_panel(0, 20, 120, 2), "y ~ x1 + x2 + TimeEffects")
    design = model._data.design
    assert design.split.own_shares.min() < 0.1
    assert design.well_conditioned is design
