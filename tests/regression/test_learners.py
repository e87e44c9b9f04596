"""A learner is treated as scikit-learn's protocol asks."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import ExtraTreeRegressor

import qpanel as qp
from qpanel.regression.learners import learned
from tests.helpers import controls_panel, ends, sample_model

TABLE = controls_panel(0, 100, 3, 1).assign(w=lambda data: 1 + data["id"] % 5)
X, Y, WEIGHTS = np.random.default_rng(0).lognormal(size=(3, 60))


def fit(learner, **keywords):
    return sample_model(TABLE, "y ~ x1", **keywords).fit(criterion=qp.Shortfall(learner))


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), ExtraTreeRegressor(max_depth=2)),
        GridSearchCV(Ridge(), {"alpha": [1, 30, 1e3]}, cv=KFold(2, shuffle=True)),
    ],
    ids=["pipeline", "splitter"],
)
def test_nested_randomness_is_seeded_and_the_users_learner_is_untouched(learner):
    before = repr(learner)
    assert len({learned(learner, 0, X[:, None], Y, WEIGHTS, X[:, None]).tobytes() for _ in range(6)}) == 1
    assert repr(learner) == before


def test_what_a_learner_was_fitted_on_before_does_not_enter_the_folds():
    used = ExtraTreesRegressor(2, warm_start=True, random_state=0).fit(X[:, None], Y)
    assert ends(fit(used)) == ends(fit(clone(used)))


def test_changing_a_learner_after_the_fit_does_not_change_its_intervals():
    learner, groups = Ridge(alpha=1), (TABLE["id"] // 2).to_numpy()
    first, second = fit(learner), fit(learner)
    before = first.conf_int(cluster=groups)
    learner.set_params(alpha=1e6)
    pd.testing.assert_frame_equal(second.conf_int(cluster=groups), before)


@pytest.mark.parametrize(
    "learner",
    [Ridge(), make_pipeline("passthrough", Ridge()), GridSearchCV(Ridge(), {}, cv=2)],
    ids=["bare", "pipeline", "search"],
)
def test_sampling_weights_are_passed_where_they_are_taken(learner):
    expected = Ridge().fit(X[:, None], Y, sample_weight=WEIGHTS / WEIGHTS.mean()).predict(X[:, None])
    np.testing.assert_allclose(learned(learner, 0, X[:, None], Y, WEIGHTS, X[:, None]), expected)


def test_a_learner_that_takes_no_weights_still_works():
    assert fit(KNeighborsRegressor(), weights="w").contains([1])
