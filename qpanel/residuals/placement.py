"""Where one quantile's slopes sit among the search's coordinates."""

from dataclasses import dataclass

import numpy as np

from qpanel._typing import Floats
from qpanel.sets.objective import NO_DIVISOR
from qpanel.sets.polyhedron import Polyhedron
from qpanel.sets.space import Space

_ROUNDING = 1e-12  # of the terms that cancel; an absorbed direction must leave no trace


@dataclass(frozen=True, eq=False)
class Placement:
    """The slopes, in standard units, are `matrix @ x / x[divisor]`."""

    columns: slice  # among the coefficients that a user sees
    matrix: Floats
    divisor: int

    @classmethod
    def of(cls, space: Space, columns: slice) -> "Placement":
        return cls(columns, space.basis[columns], int(space.divisors[columns][0]))

    def slopes(self, point: Floats) -> Floats:
        return self.matrix @ point / (1.0 if self.divisor == NO_DIVISOR else point[self.divisor])

    def lifted(self, rows: Polyhedron) -> Polyhedron:
        """Half-spaces of the slopes, as half-spaces of the coordinates."""
        normals = rows.normals @ self.matrix
        normals[np.abs(normals) <= _ROUNDING * np.abs(rows.normals) @ np.abs(self.matrix)] = 0
        if self.divisor == NO_DIVISOR:
            return Polyhedron(normals, rows.bounds)
        is_finite = np.isfinite(rows.bounds)
        normals[is_finite, self.divisor] -= rows.bounds[is_finite]
        return Polyhedron(normals, np.where(is_finite, 0.0, rows.bounds))
