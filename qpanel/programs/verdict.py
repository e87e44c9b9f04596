"""What a program showed, and the loop that accepts a solver's answer only once it is re-checked."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from qpanel import limits
from qpanel._typing import Floats, Ints
from qpanel.errors import InputError
from qpanel.programs.scores import LP_TOLERANCE, Basis, Law

Table = tuple[Ints, Floats, Floats]  # unit, effect, mass


@dataclass(frozen=True, eq=False)
class Verdict:
    """The misfit lies between `least`, which multipliers prove, and `most`, which a table proves."""

    least: float = 0.0
    most: float = 1.0
    table: Table | None = None
    multipliers: Floats | None = None  # (knots, weak then strict)
    basis: Basis | None = None

    def fits(self, slack: float) -> bool | None:
        """Whether the misfit is within `slack`; `None` if that was not shown either way."""
        if self.most <= slack + LP_TOLERANCE:
            return True
        return False if self.least > slack + LP_TOLERANCE else None

    @property
    def is_tight(self) -> bool:
        return self.most - self.least <= LP_TOLERANCE


def checked_misfit(
    solutions: Iterable[tuple[Floats, Floats]],
    law: Law,
    basis: Basis,
    table_of: Callable[[Floats], Table],
    table_basis: Basis | None,
) -> Verdict:
    """Check the solutions of a misfit program, whose rows are the units' masses and then the quantile inequalities."""
    best = Verdict()
    n = len(law.weights)
    for flows, duals in solutions:
        units, effects, mass = table_of(flows)
        table = (units, effects, mass / n)
        unplaced, broken = law.table_errors(table_basis, *table)
        if broken <= LP_TOLERANCE and unplaced < best.most:
            best = Verdict(best.least, unplaced, table, best.multipliers, best.basis)
        if not best.is_tight:
            multipliers = duals[n:].reshape(len(basis.knots), -1)
            proved = law.proved_misfit(basis, multipliers)
            if proved > best.least:
                best = Verdict(proved, best.most, best.table, multipliers, basis)
        if best.is_tight:
            break
    return best


def refuse_large_program(entries: float, what: str, remedy: str) -> None:
    """Refuse a program past the stated limit, before it is built."""
    if entries > limits.MAX_PROGRAM_ENTRIES:
        raise InputError(
            f"{what} needs a linear program with about {entries:,.0f} entries; the limit is "
            f"{limits.MAX_PROGRAM_ENTRIES:,}. {remedy}"
        )
    limits.refuse_past_memory(entries * limits.BYTES_A_PROGRAM_ENTRY, what, remedy)
