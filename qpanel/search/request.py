"""What the user asked for, and how it becomes a target: the default criterion, the cells and the region."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from qpanel.criteria.base import Criterion
from qpanel.criteria.crossing import Crossing
from qpanel.criteria.finite_dual import FiniteDual
from qpanel.criteria.formulation import Formulation
from qpanel.criteria.intersection import intersect, members_of, on_cells, shortfalls
from qpanel.criteria.pairwise import Pairwise
from qpanel.criteria.shortfall import Shortfall
from qpanel.data.cells import Cells, Partition
from qpanel.data.clusters import Clusters
from qpanel.data.design import Design
from qpanel.data.partition import Purpose, choose_cells
from qpanel.data.prediction import Predictor
from qpanel.data.quick_cells import MOST_BINNED_RECORDS
from qpanel.data.selection import safe_size
from qpanel.data.source import Source
from qpanel.errors import InputError
from qpanel.search.region import Region, read_region
from qpanel.search.target import Target

_MOST_SEARCHED = 4  # coefficients; a search over bins takes about half a second for each


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The arguments of one fit. A confidence set may need them again, with clusters or without the prediction."""

    design: Design
    source: Source
    predetermined: bool
    q: float | Sequence[float]
    criterion: Criterion | None  # `None` asks for the default
    cells: str | Cells
    region: Region = None
    slack: float = 0.0
    provable: bool = False  # use only what the finite-sample proof covers
    inner_bins: bool = False  # for a specification test; see `Purpose`

    def __post_init__(self) -> None:
        if not isinstance(self.cells, Cells) and not (isinstance(self.cells, str) and self.cells in ("auto", "paths")):
            raise InputError(f"cells must be 'auto', 'paths' or a qpanel.Cells(...), not {self.cells!r}.")
        for member in members_of(self.criterion) if self.criterion and self.predetermined else ():
            if not member.allows_predetermined():
                raise InputError(
                    f"{member.describe()} needs strict exogeneity: it conditions on the whole regressor path, and "
                    "predetermined regressors may respond to earlier errors. Use Crossing() or Pairwise()."
                )

    @property
    def levels(self) -> tuple[float, ...]:
        return (self.criterion or Pairwise()).levels(self.q)

    @property
    def skips_inner_bins(self) -> bool:
        """Whether the cells are the default's quick ones, which keep only the bins that bound a slope."""
        return self._adds_shortfall and not self.inner_bins

    def clustered(self, clusters: Clusters | None) -> "Request":
        return replace(self, design=self.design.with_panel(clusters=clusters))

    def for_finite_samples(self) -> "Request":
        """Without `Shortfall`, the predicted effect and small cells."""
        members = on_cells(self.criterion) if self.criterion else []
        return replace(self, criterion=intersect(members) if members else None, provable=True)

    def target(self) -> Target:
        partition = self._partition()
        criterion = self.criterion or self._default_criterion(partition)
        formulation = criterion.formulate(self.design, partition, self.levels)
        tolerance = self.design.scale.tolerance
        domain, words = read_region(self.region, formulation.space, formulation.default_ranges, tolerance)
        return Target(criterion, formulation, domain, self.slack, words, self._relaxes_bins(formulation))

    @property
    def _adds_shortfall(self) -> bool:
        """Whether the default may intersect its cells with `Shortfall`."""
        is_strict_sample = not self.design.panel.population and not self.predetermined
        return self.criterion is None and is_strict_sample and not self.provable and self.cells != "paths"

    def _relaxes_bins(self, formulation: Formulation) -> bool:
        """Whether the default's own bins are too large, or in too many coefficients, for a quick search."""
        asked_for = isinstance(self.cells, Cells) and self.cells.asks_for_bins
        varying = {int(column) for stack in formulation.stacks for column in stack.varying}
        if not self._adds_shortfall or asked_for or not formulation.inequalities or len(varying) != 1:
            return False
        records = sum(len(stack.y) for stack in formulation.stacks if len(stack.varying))
        many_coefficients = len(self.design.key_columns) > 1 or self.design.independent.sum() > _MOST_SEARCHED
        return many_coefficients or records > MOST_BINNED_RECORDS

    def _partition(self) -> Partition:
        criterion = self.criterion or Pairwise()
        if not on_cells(criterion):
            return Partition([], exact=False, unused_units=0)
        predictor = self._predictor(criterion)
        purpose = Purpose(
            levels=self.levels,
            predetermined=self.predetermined,
            small_cells=len(self.levels) == 1 and criterion.is_certified() and not self.provable,
            quick=self._adds_shortfall,
            inner_bins=self.inner_bins,
            predictor=predictor,
        )
        return replace(choose_cells(self.design, self.source, self.cells, purpose), predictor=predictor)

    def _predictor(self, criterion: Criterion) -> Predictor | None:
        """A sample's cells share the learner of the first `Shortfall`."""
        if self.design.panel.population or self.predetermined or self.provable or len(self.levels) > 1:
            return None
        if not criterion.centres():
            return None
        return [*shortfalls(criterion), Shortfall()][0].predictor(self.design, self.levels[0])

    def _is_even(self, partition: Partition) -> bool:
        """Whether no cell is dominated by a few large clusters. `Shortfall` can even out their weights."""
        panel, least = self.design.panel, safe_size(len(partition.cells), self.levels)
        counts = (panel.effective_clusters(panel.unit[cell.rows[:, 0]]) for cell in partition.cells)
        return panel.clusters is None or min(counts) >= least

    def _default_criterion(self, partition: Partition) -> Criterion:
        panel = self.design.panel
        if self.predetermined:
            return Crossing()
        two_periods = panel.lengths.max() == 2
        if panel.population or partition.toy or (two_periods and partition.exact and self._is_even(partition)):
            return FiniteDual()
        on_pairs = FiniteDual() if two_periods else Pairwise()
        if not self._adds_shortfall:
            return on_pairs
        return intersect([Shortfall(), on_pairs]) if partition.cells else Shortfall()
