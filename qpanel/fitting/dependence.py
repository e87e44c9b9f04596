"""Fits of one request at many bounds on the correlation. They share cells, contrasts, predictions and draws."""

from dataclasses import replace

from qpanel.fitting.confidence import SharedNoise
from qpanel.fitting.fit import run_fit
from qpanel.fitting.follow_ups import FollowUps
from qpanel.fitting.request import Request
from qpanel.search.problem import Settings


class DependenceCurve:
    def __init__(self, request: Request, settings: Settings) -> None:
        with settings.running():
            self._request = replace(request, max_correlation=0.0)
            self._target = self._request.target()
        self.space, self.settings = self._target.formulation.space, settings
        self._fits: dict[float, FollowUps] = {}
        self._noise: SharedNoise = {}

    def at(self, max_correlation: float) -> FollowUps:
        if max_correlation not in self._fits:
            request = replace(self._request, max_correlation=max_correlation)
            fit = run_fit(request, request.rebound(self._target), self.settings)
            self._fits[max_correlation] = FollowUps(fit.record, fit, self._noise)
        return self._fits[max_correlation]
