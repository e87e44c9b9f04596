"""Results of one model across quantiles, resolutions or numbers of periods."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from qpanel.errors import InputError
from qpanel.records import Row
from qpanel.reporting import plots
from qpanel.reporting.summary import Summary, bounds_table
from qpanel.results.result import SetResult, follow_ups_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _UnknownLabel(InputError, KeyError):
    __str__ = InputError.__str__


class ResultSeries(Mapping[Hashable, SetResult]):
    """A mapping from labels to `SetResult`s, with one table and one figure for all of them."""

    def __init__(self, results: dict[Hashable, SetResult], by: str) -> None:
        self._results, self._by = results, by

    def __getitem__(self, label: Hashable) -> SetResult:
        for known, result in self._results.items():
            is_near = isinstance(known, float) and isinstance(label, float) and abs(known - label) < 1e-9
            if is_near or (isinstance(label, Hashable) and known == label):
                return result
        raise _UnknownLabel(f"There is no result for {self._by}={label!r}. Choose from {list(self._results)}.")

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def tidy(self) -> pd.DataFrame:
        """One row for each result and coefficient."""
        frames = {label: result.tidy() for label, result in self._results.items()}
        return pd.concat(frames, names=[self._by]).reset_index(level=0).reset_index(drop=True)

    def summary(self, conf_int: bool | None = None, *, alpha: float = 0.05) -> Summary:
        """One line for each coefficient and result. A sample's quantiles get intervals unless `conf_int=False`."""
        first = follow_ups_of(next(iter(self.values()))).record
        names = [first.bracket.space.names[j] for j in first.bracket.space.main]
        rows = [(f"{name}, {row[0]}", *row[1:]) for name in names for row in self._rows(name, conf_int, alpha)]
        table = bounds_table(rows)
        table.insert(0, "set", [result.kind for _ in names for result in self.values()])
        notes = ["Each result's own summary lists its cells and settings."]
        if first.facts.law != "population":
            notes.insert(0, "Lower and upper describe this sample, and are not a confidence interval.")
        if any(confidence.facts.is_cut_short for *_, confidence in rows if confidence):
            notes.append("* The interval's search was cut short. It is valid, but may be wider than it need be.")
        if self._by == "periods" and first.facts.law != "population":
            notes.append("The cells change with the number of periods, so a sample's outer sets need not nest.")
        if self._by == "q":
            notes.append("Each quantile has its own effect and its own interval: the band is pointwise.")
        header = [("Outcome", first.facts.outcome), ("Law", first.facts.law)]
        if self._by != "q":
            header.append(("Quantile", ", ".join(f"{level:g}" for level in first.facts.quantiles)))
        if first.facts.n_clusters is not None:
            header.append(("Clustered by", first.facts.cluster))
        return Summary(f"Panel quantile model: sets by {self._by.replace('q', 'quantile')}", header, table, notes)

    def plot(
        self, name: str | None = None, *, ax: "Axes | None" = None, conf_int: bool | None = None, alpha: float = 0.05
    ) -> "Axes":
        """One coefficient, by default the first: a band across quantiles, and otherwise one bar a result."""
        first = follow_ups_of(next(iter(self.values()))).record
        space = first.bracket.space
        j = space.featured[0] if name is None else space.resolve_one(name)
        rows = self._rows(space.names[j], conf_int, alpha)
        if self._by != "q" or len(rows) == 1:
            return plots.plot_rows(rows, ax, f"Coefficient on {space.names[j]}", plots.title(first))
        confidences = [confidence for _, _, _, confidence in rows if confidence]
        return plots.plot_band(
            [record.facts.quantiles[-1] for _, record, _, _ in rows], [row[1] for row in rows], confidences, j, ax
        )

    def _rows(self, name: str, conf_int: bool | None, alpha: float) -> list[Row]:
        wanted = self._by == "q" if conf_int is None else conf_int
        prefix = {"q": "q = ", "periods": "T = "}.get(self._by, "")
        rows = []
        for label, result in self._results.items():
            behind = follow_ups_of(result)
            j = behind.record.bracket.space.resolve_one(name)
            rows.append((f"{prefix}{label}", behind.record, j, behind.beside(wanted, alpha, as_one_step=True)))
        return rows

    def __repr__(self) -> str:
        return self.summary(conf_int=False).as_text()
