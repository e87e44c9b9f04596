"""What the user asked for, and how it becomes a target: the default criterion, the cells and the region."""

import math
from dataclasses import dataclass, replace

from qpanel import arguments, clock
from qpanel.criteria.base import Criterion
from qpanel.criteria.crossing import Crossing
from qpanel.criteria.finite_dual import FiniteDual
from qpanel.criteria.intersection import Intersection
from qpanel.criteria.pairwise import Pairwise
from qpanel.criteria.shortfall import Shortfall
from qpanel.data.cells import Cells, Partition
from qpanel.data.chooser import Purpose, choose_cells
from qpanel.data.clusters import Clusters
from qpanel.data.design import Design
from qpanel.data.prediction import Predictor
from qpanel.data.source import Source
from qpanel.errors import InputError, brief
from qpanel.fitting.region import Region, read_region
from qpanel.fitting.target import Target
from qpanel.residuals.formulation import Stacking
from qpanel.residuals.placement import Placement
from qpanel.residuals.stack import least_straddle

_SECONDS_A_PAIR, _SECONDS_A_RECORD = 3e-3, 6e-6  # to set up a pair of periods, and each unit in it
_SET_UP_SHARE = 0.4  # of the time limit, once it forces a choice; the rest is for the search and the bounds
_SHORT_PANEL = 10  # periods; so few are never thinned, since each matters and their pairs are few
_READ_DEPENDENCE = (FiniteDual, Pairwise, Shortfall)


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The arguments of one fit. A confidence set may need them again, with clusters or without the prediction."""

    design: Design
    source: Source
    predetermined: bool
    stacking: Stacking
    criteria: Intersection | None  # `None` asks for the default
    cells: str | Cells
    region: Region = None
    slack: float = 0.0
    max_correlation: float = 1.0
    provable: bool = False  # use only what the finite-sample proof covers
    for_test: bool = False  # see `Purpose`

    def __post_init__(self) -> None:
        if not isinstance(self.cells, Cells) and not (isinstance(self.cells, str) and self.cells in ("auto", "paths")):
            raise InputError(f"cells must be 'auto', 'paths' or a qpanel.Cells(...), not {self.cells!r}.")
        if self.criteria is not None and self.predetermined:
            self.criteria.refuse_predetermined()
        if not arguments.is_number(self.max_correlation) or not 0 <= self.max_correlation <= 1:
            raise InputError(f"max_correlation must be a number from 0 to 1, not {brief(self.max_correlation)}.")
        if self.max_correlation < 1:
            self._refuse_what_ignores_dependence()

    def _refuse_what_ignores_dependence(self) -> None:
        if self.predetermined:
            reason = (
                "is stated given the whole regressor path, which predetermined regressors may not be conditioned on"
            )
        elif len(self.stacking.levels) > 1:
            reason = "bounds the signs of one quantile's errors, and the loading model has several. Fit each alone"
        elif self.criteria and not any(isinstance(member, _READ_DEPENDENCE) for member in self.criteria.members):
            reason = (
                f"would have no effect on {self.criteria.describe()}, which does not read the joint signs of two "
                "periods. Use FiniteDual(), Pairwise(), Shortfall() or the default"
            )
        else:
            return
        raise InputError(f"max_correlation {reason}.")

    @property
    def skips_bins(self) -> bool:
        """Whether the cells are the default's quick ones, to which a specification test adds bins."""
        return self._adds_shortfall and not self.for_test

    def within(self, seconds: float) -> "Request":
        """With cells from fewer periods, if setting up those of all would take longer than `seconds`."""
        panel = self.design.panel
        records = int(panel.lengths @ (panel.lengths - 1)) // 2
        pairs = min(math.comb(len(panel.periods), 2), records)
        needed = _SECONDS_A_PAIR * pairs + _SECONDS_A_RECORD * records
        if needed <= max(seconds, clock.GRACE) or self._adds_shortfall or panel.lengths.max() <= _SHORT_PANEL:
            return self
        share = math.sqrt(_SET_UP_SHARE * max(seconds, clock.GRACE) / needed)
        return replace(self, design=replace(self.design, cell_periods=int(share * len(panel.periods))))

    def clustered(self, clusters: Clusters | None) -> "Request":
        return replace(self, design=self.design.with_panel(clusters=clusters))

    def for_finite_samples(self) -> "Request":
        """Without `Shortfall`, the predicted effect and the estimate's allowance for noise."""
        members = tuple(self.criteria.on_cells) if self.criteria else ()
        return replace(self, criteria=Intersection(members) if members else None, provable=True)

    def target(self, partition: Partition | None = None) -> Target:
        """On the cells that the request chooses, unless `partition` gives others."""
        shortcuts = clock.shortcuts()
        design, partition = self.design, partition or self._partition()
        criteria = self.criteria or Intersection(self._default_criteria(partition))
        if self._starts_loadings and not partition.is_tiny and (partition.allows_noise or not partition.exact):
            criteria = Intersection((Shortfall(), *criteria.members) if partition.cells else (Shortfall(),))
        formulation = self.stacking.formulate(design, partition, criteria.centrings)
        if all(criteria.centrings):
            formulation = formulation.reduced(reads_slopes=bool(criteria.shortfalls))
        inequalities = [
            replace(part, placement=Placement.of(formulation.space, formulation.slope_columns(family)))
            for family, level in enumerate(formulation.levels)
            for member in criteria.shortfalls
            for part in member.inequalities(design, partition, level, by_pairs=self.max_correlation < 1)
        ]
        domain, words = read_region(self.region, formulation.space, formulation.default_ranges, design.scale.tolerance)
        target = Target(
            criteria=criteria,
            formulation=formulation,
            inequalities=tuple(inequalities),
            domain=domain,
            region=words,
            slack=self.slack,
            is_hurried=clock.shortcuts() > shortcuts,
        )
        return self.rebound(target) if self.max_correlation < 1 else target

    def rebound(self, target: Target) -> Target:
        """A target that was made for some bound on the correlation below one, at this request's bound."""
        formulation, (level,) = target.formulation, self.stacking.levels
        straddle = least_straddle(self.max_correlation, level)
        return replace(
            target,
            criteria=self.criteria or Intersection(self._default_criteria(formulation.partition)),
            formulation=replace(
                formulation, stacks=[replace(stack, straddle=straddle) for stack in formulation.stacks]
            ),
            inequalities=tuple(replace(part, max_correlation=self.max_correlation) for part in target.inequalities),
            max_correlation=self.max_correlation,
        )

    @property
    def _adds_shortfall(self) -> bool:
        """Whether the default may intersect its cells with `Shortfall`."""
        return self.criteria is None and self._allows_shortfall

    @property
    def _starts_loadings(self) -> bool:
        """Whether this is the loading model with its default base, which a sample likewise starts from `Shortfall`."""
        is_default = self.criteria == Intersection((FiniteDual(),))
        return len(self.stacking.levels) > 1 and is_default and self._allows_shortfall

    @property
    def _allows_shortfall(self) -> bool:
        is_strict_sample = not self.design.panel.population and not self.predetermined
        return is_strict_sample and not self.provable and self.cells != "paths"

    def _partition(self) -> Partition:
        criteria, levels = self.criteria or Intersection((Pairwise(),)), self.stacking.levels
        if not criteria.on_cells:
            return Partition([], exact=False, unused_units=0)
        predictor = self._predictor(criteria)
        purpose = Purpose(
            levels=levels,
            predetermined=self.predetermined,
            allows_noise=criteria.is_certified and not self.provable,
            is_sharp_on_paths=self._is_sharp_on_paths(criteria),
            has_shortfall=self._adds_shortfall or self._starts_loadings,
            for_test=self.for_test,
            predictor=predictor,
        )
        return replace(choose_cells(self.design, self.source, self.cells, purpose), predictor=predictor)

    def _predictor(self, criteria: Intersection) -> Predictor | None:
        """A sample's cells share the learner of the first `Shortfall`."""
        levels = self.stacking.levels
        if self.design.panel.population or self.predetermined or self.provable or len(levels) > 1:
            return None
        if not any(criteria.centrings):
            return None
        return [*criteria.shortfalls, Shortfall()][0].predictor(self.design, levels[0])

    def _is_sharp_on_paths(self, criteria: Intersection) -> bool:
        """With no slack and no bound on dependence, so that a set never widens as those tighten."""
        has_one_pair = self.design.panel.lengths.max() == 2 and len(self.stacking.levels) == 1
        complete = (FiniteDual, Pairwise) if has_one_pair else FiniteDual
        return not criteria.shortfalls and any(isinstance(member, complete) for member in criteria.members)

    def _default_criteria(self, partition: Partition) -> tuple[Criterion, ...]:
        panel = self.design.panel
        if self.predetermined:
            return (Crossing(),)
        two_periods = panel.lengths.max() == 2
        if panel.population or partition.is_tiny:
            return (FiniteDual(),)
        # A bound on dependence takes away the closed form of two periods, and a search of large cells is slow.
        on_pairs = FiniteDual() if two_periods and self.max_correlation == 1 else Pairwise()
        if not self._adds_shortfall or (two_periods and partition.exact and not partition.allows_noise):
            return (on_pairs,)
        return (Shortfall(), on_pairs) if partition.cells else (Shortfall(),)
