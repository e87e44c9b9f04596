"""Several criteria at once: the points that pass all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from qpanel._typing import Floats
from qpanel.criteria.base import Conditions, Criterion
from qpanel.criteria.checks import Check
from qpanel.criteria.formulation import Formulation, single_quantile
from qpanel.criteria.residuals import Residuals, Stack
from qpanel.criteria.screens import Screen
from qpanel.criteria.shortfall import Shortfall
from qpanel.data.cells import Partition
from qpanel.data.design import Design
from qpanel.errors import InputError

Criteria = Criterion | Sequence[Criterion]


@dataclass(frozen=True)
class Intersection(Criterion):
    """What a list of criteria stands for. Its value is the least of theirs."""

    members: tuple[Criterion, ...]

    def value(self, residuals: Residuals) -> float:
        return min(member.checked_value(residuals) for member in self._readers(residuals.stack))

    def total(self, formulation: Formulation, point: Floats) -> float:
        return min(member.total(_own_part(member, formulation), point) for member in self.members)

    def all_conditions(self, formulation: Formulation) -> list[Conditions | None]:
        found: dict[Stack, list[Conditions | None]] = {stack: [] for stack in formulation.stacks}
        for member in on_cells(self):
            part = _own_part(member, formulation)
            for stack, conditions in zip(part.stacks, member.all_conditions(part), strict=True):
                found[stack].append(conditions)
        return [_joined(parts) for parts in found.values()]

    def is_certified(self) -> bool:
        return all(member.is_certified() for member in on_cells(self))

    def is_complete(self, stack: Stack) -> bool:
        # Residuals that are not centred are a second view of a cell, which the centred view settles.
        return any(member.is_complete(stack) for member in on_cells(self))

    def depends_on_order_only(self) -> bool:
        return all(member.depends_on_order_only() for member in self.members)

    def allows_predetermined(self) -> bool:
        return all(member.allows_predetermined() for member in self.members)

    def witnesses(self, stack: Stack, conditions: Conditions) -> list[Check]:
        # One certificate holds one kind of table, so the most telling member speaks for all.
        readers = sorted(self._readers(stack), key=lambda member: not member.is_complete(stack))
        if stack.centred != self.centres() and len({member.centres() for member in on_cells(self)}) > 1:
            return []
        own = ((member, member.conditions(stack)) for member in readers)
        return next((checks for member, part in own if part and (checks := member.witnesses(stack, part))), [])

    def inference_screens(self, stack: Stack) -> list[Screen]:
        if stack.centred != self.centres():
            return []
        candidates = [member.inference_screens(stack) for member in self._readers(stack)]
        # The pairwise inequalities imply the crossing ones.
        return min(candidates, key=lambda screens: any(screen.tariff and screen.tariff.single for screen in screens))

    def centres(self) -> bool:
        """Whether any member on cells does. If others do not, each cell gets a stack of both kinds."""
        return any(member.centres() for member in on_cells(self)) or not on_cells(self)

    def formulate(self, design: Design, partition: Partition, levels: tuple[float, ...]) -> Formulation:
        kinds = sorted({member.centres() for member in on_cells(self)} or {True}, reverse=True)
        parts = [single_quantile(design, partition, levels[0], center) for center in kinds]
        formulation = replace(
            parts[0],
            stacks=[stack for part in parts for stack in part.stacks],
            inequalities=tuple(
                part for member in shortfalls(self) for part in member.inequalities(design, partition, levels[0])
            ),
        )
        return formulation.reduced() if all(kinds) else formulation

    def describe(self) -> str:
        return " & ".join(member.describe() for member in self.members)

    def notes(self, formulation: Formulation) -> list[str]:
        return [note for member in self.members for note in member.notes(formulation)]

    def _readers(self, stack: Stack) -> list[Criterion]:
        return [member for member in on_cells(self) if member.centres() == stack.centred]


def as_members(criteria: Criteria, role: str) -> list[Criterion]:
    """A criterion, or a list of them, as a list without repeats."""
    given = list(criteria) if isinstance(criteria, list | tuple) else [criteria]
    if not given or not all(isinstance(criterion, Criterion) for criterion in given):
        raise InputError(
            f"{role} must be an instance such as qpanel.FiniteDual(), or a list of one or more, not {criteria!r}."
        )
    members: list[Criterion] = []
    for member in (
        member for criterion in given if isinstance(criterion, Criterion) for member in members_of(criterion)
    ):
        if member not in members:
            members.append(member)
    return members


def intersect(members: Sequence[Criterion]) -> Criterion:
    return members[0] if len(members) == 1 else Intersection(tuple(members))


def members_of(criterion: Criterion) -> tuple[Criterion, ...]:
    return criterion.members if isinstance(criterion, Intersection) else (criterion,)


def shortfalls(criterion: Criterion) -> list[Shortfall]:
    return [member for member in members_of(criterion) if isinstance(member, Shortfall)]


def on_cells(criterion: Criterion) -> list[Criterion]:
    """The members that test cells, which is all but `Shortfall`."""
    return [member for member in members_of(criterion) if not isinstance(member, Shortfall)]


def _own_part(member: Criterion, formulation: Formulation) -> Formulation:
    return replace(formulation, stacks=[stack for stack in formulation.stacks if stack.centred == member.centres()])


def _joined(parts: list[Conditions | None]) -> Conditions | None:
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    if len(known) == 1:
        return known[0]
    screens = [screen for part in known for screen in part.screens]
    return Conditions(screens, [check for part in known for check in part.checks])
