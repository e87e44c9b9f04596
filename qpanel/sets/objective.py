"""Reported coefficients as functions of the search's coordinates, and their extremes over a polyhedron."""

import heapq
import itertools
import math
from dataclasses import dataclass

import numpy as np

from qpanel._typing import Floats
from qpanel.sets.polyhedron import Polyhedron

PLAIN = -1  # the gauge of a term that is divided by nothing


@dataclass(frozen=True, eq=False)
class Objective:
    """A sum of terms `(row @ x + offset) / x[gauge]`, one for each gauge.

    Only the loading model has gauges: it searches in `gamma = 1 / r`, which is bounded and positive.
    """

    terms: dict[int, Floats]  # gauge -> row, with the offset appended

    @property
    def key(self) -> bytes:
        return b"".join(np.r_[gauge, term + 0.0].tobytes() for gauge, term in sorted(self.terms.items()))

    def __call__(self, point: Floats) -> float:
        return float(sum((term[:-1] @ point + term[-1]) / _divisor(g, point) for g, term in self.terms.items()))

    def __mul__(self, factor: float) -> "Objective":
        return Objective({gauge: term * factor for gauge, term in self.terms.items()})

    def __neg__(self) -> "Objective":
        return self * -1.0

    def __add__(self, other: "Objective") -> "Objective":
        shared = {gauge: term + other.terms[gauge] for gauge, term in self.terms.items() if gauge in other.terms}
        return Objective({**self.terms, **other.terms, **shared})

    def frozen(self, divisors: dict[int, float]) -> "Objective":
        """The linear objective in which each gauge is replaced by a number."""
        return Objective({PLAIN: np.sum([term / divisors.get(g, 1.0) for g, term in self.terms.items()], axis=0)})

    def within(self, low: float, high: float) -> Polyhedron:
        """Where an objective of one term lies between `low` and `high`."""
        ((gauge, term),) = self.terms.items()
        divisor = np.eye(len(term))[gauge]
        rows = [sign * (term - end * divisor) for sign, end in ((-1, low), (1, high)) if math.isfinite(end)]
        matrix = np.reshape(rows, (-1, len(term)))
        return Polyhedron(matrix[:, :-1], -matrix[:, -1])

    def level_of(self, point: Floats) -> Polyhedron:
        """Points with the same value as `point`; with several terms, those that also share its gauges."""
        if len(self.terms) == 1:
            return self.within(self(point), self(point))
        gauges = [gauge for gauge in self.terms if gauge != PLAIN]
        shared = Polyhedron.between(np.eye(len(point))[gauges], point[gauges], point[gauges])
        return shared & self.frozen({gauge: point[gauge] for gauge in gauges}).level_of(point)

    def maximize(self, piece: Polyhedron) -> tuple[float, Floats | None]:
        """An upper bound over `piece`, exact for one term, and the best point found; `None` if unbounded."""
        if len(self.terms) > 1:
            return self._maximize_mixed(piece)
        ((gauge, term),) = self.terms.items()
        row = term[:-1].copy()
        _, point = piece.maximize(row)
        while point is not None and gauge != PLAIN:  # Dinkelbach's iteration, which ends at a vertex
            value = self(point)
            row[gauge] = term[gauge] - value
            _, better = piece.maximize(row)
            if better is not None and self(better) <= value + 1e-13 * (1 + abs(value)):
                break
            point = better
        return (math.inf, None) if point is None else (self(point), point)

    def _maximize_mixed(self, piece: Polyhedron) -> tuple[float, Floats | None]:
        """Branch on the gauges: on a slice, the objective is at most its best corner of frozen divisors."""
        gauges = np.array([gauge for gauge in self.terms if gauge != PLAIN])
        points: list[Floats] = []
        heap: list[tuple[float, int, Polyhedron, Floats, Floats]] = []
        parts, order = [piece], itertools.count()
        for _ in range(200):
            for part in parts:
                low, high = part.extent(gauges)
                corners = [
                    dict(zip(gauges, ends, strict=True)) for ends in itertools.product(*zip(low, high, strict=True))
                ]
                tops = [self.frozen(corner).maximize(part) for corner in corners]
                if any(point is None for _, point in tops):
                    return math.inf, None
                points = [max(points + [point for _, point in tops if point is not None], key=self)]
                heapq.heappush(heap, (-max(top for top, _ in tops), next(order), part, low, high))
            negated, _, part, low, high = heapq.heappop(heap)
            if -negated - self(points[0]) <= 1e-5 * (1 + abs(negated)):
                break
            widest = int((high / low).argmax())
            axis, middle = np.eye(piece.dimension)[gauges[widest]], math.sqrt(low[widest] * high[widest])
            parts = [part.cut(axis, middle), part.cut(-axis, -middle)]
        return -negated, points[0]


def _divisor(gauge: int, point: Floats) -> float:
    return 1.0 if gauge == PLAIN else float(point[gauge])
