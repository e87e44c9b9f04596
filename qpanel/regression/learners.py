"""A user's learner, treated as scikit-learn's protocol asks. That library is needed only for its own estimators."""

import copy
import inspect
from typing import Any, Protocol

import numpy as np

from qpanel._typing import Floats
from qpanel.errors import InputError


class Learner(Protocol):
    """A regressor in the style of scikit-learn."""

    def fit(self, x: Any, y: Any, /) -> Any: ...

    def predict(self, x: Any, /) -> Any: ...


def fresh_copy(learner: Learner) -> Any:
    """With the same settings, and where `clone` can do it, without whatever it was fitted on."""
    try:
        if hasattr(learner, "get_params") and (clone := _clone()):
            return clone(learner)
        return copy.deepcopy(learner)
    except Exception as error:
        raise InputError(f"The learner {type(learner).__name__} cannot be copied for the folds: {error}") from error


def _clone() -> Any:
    try:
        from sklearn.base import clone
    except ImportError:
        return None
    return clone


def learned(learner: Learner, seed: int, x: Floats, y: Floats, weights: Floats, new_x: Floats) -> Floats:
    """The predictions at `new_x` of a fresh copy."""
    own, name = fresh_copy(learner), type(learner).__name__
    try:
        _seed(own, seed)
        keyword = _weights_keyword(own) if np.ptp(weights) else None
        own.fit(x, y, **({keyword: weights / weights.mean()} if keyword else {}))
        predicted = np.asarray(own.predict(new_x), dtype=float).ravel()
    except Exception as error:
        raise InputError(f"The learner {name} failed on a fold of {len(y):,} units: {error}") from error
    if predicted.shape != (len(new_x),) or not np.isfinite(predicted).all():
        raise InputError(f"The learner {name} must predict one finite number for each row that it is given.")
    return predicted


def _seed(learner: Any, seed: int) -> None:
    """Every `random_state` that is not set, nested ones included; or `fit` and `evaluate` would disagree."""
    settings = learner.get_params(deep=True) if hasattr(learner, "get_params") else {}
    if unset := [name for name, value in settings.items() if name.split("__")[-1] == "random_state" and value is None]:
        learner.set_params(**dict.fromkeys(unset, seed))
    for part in [learner, *settings.values()]:  # a splitter has no settings to ask for
        if getattr(part, "random_state", seed) is None:
            part.random_state = seed


def _weights_keyword(learner: Any) -> str | None:
    """How `fit` takes sampling weights: itself, for a pipeline's last step, or for the estimator that it searches."""
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return None
    if steps := getattr(learner, "steps", None):
        keyword = _weights_keyword(steps[-1][1])
        return keyword and f"{steps[-1][0]}__{keyword}"
    inner = getattr(learner, "estimator", getattr(learner, "regressor", None))
    return None if inner is None else _weights_keyword(inner)
