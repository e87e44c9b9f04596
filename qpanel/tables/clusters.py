"""Clusters: groups of units that may be dependent, and are independent of one another."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qpanel._typing import Ints
from qpanel.errors import InputError, warn

_FEW_CLUSTERS = 30  # the fewest in the coverage benchmark


@dataclass(frozen=True, eq=False)
class Clusters:
    """Some units share a cluster. A panel in which none do has no `Clusters` at all."""

    name: str
    codes: Ints  # (units,) 0, 1, ... in the order of their first units, so equal groupings have equal codes

    @classmethod
    def of(cls, name: str, labels: Ints) -> "Clusters | None":
        codes, distinct = pd.factorize(labels)
        return cls(name, codes.astype(np.int64)) if len(distinct) < len(codes) else None

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def __eq__(self, other: object) -> bool:
        """Whether the units are grouped alike, under whatever name."""
        return isinstance(other, Clusters) and np.array_equal(self.codes, other.codes)

    def __hash__(self) -> int:
        return hash(self.count)

    def check_count(self) -> None:
        if self.count < 2:
            raise InputError(f"cluster {self.name!r} has one value, so there is nothing to compare. Use a finer one.")
        if self.count < _FEW_CLUSTERS:
            warn(f"With {self.count} clusters the intervals are rough; they are checked for {_FEW_CLUSTERS} or more.")
