"""`qpanel.compare`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qpanel import arguments
from qpanel.errors import InputError, brief, suggest
from qpanel.inference.procedures import check_alpha
from qpanel.reporting.estimates import Estimate
from qpanel.reporting.side_by_side import Comparison, SetColumn
from qpanel.results.result import SetResult, follow_ups_of
from qpanel.results.series import ResultSeries


def compare(
    results: Mapping[Any, Any] | Sequence[Any],
    names: str | Sequence[str] | Mapping[str, str] | None = None,
    *,
    conf_int: bool = True,
    alpha: float = 0.05,
) -> Comparison:
    """One table of several fits and point estimates, with a column for each.

    Parameters
    ----------
    results
        A list, a dict by label, or a series of fits. Each entry is a `SetResult`, a series of them, a pandas Series of
        coefficients, or a fitted result from statsmodels, linearmodels or pyfixest.
    names
        The coefficients to show, or a dict from them to their labels. By default, the regressors of the sets.
    conf_int, alpha
        Whether to show a sample's intervals, and one less the level of all intervals.

    Returns
    -------
    Comparison
        With `as_text()`, `as_html()`, `as_latex()`, `tidy()` and `plot()`.

    Examples
    --------
    >>> import qpanel as qp
    >>> model = qp.simulation.copula().model(n=500)
    >>> table = qp.compare({"Median": model.fit(0.5), "Quartile": model.fit(0.25)})
    >>> table.tidy()["fit"].tolist()
    ['Median', 'Quartile']
    """
    check_alpha(alpha)
    arguments.flag(conf_int, "conf_int")
    columns: list[SetColumn | Estimate] = []
    for label, entry in _entries(results):
        if isinstance(entry, SetResult):
            behind = follow_ups_of(entry)
            columns.append(SetColumn(label, behind.record, behind.beside(conf_int, alpha, as_one_step=True)))
        else:
            columns.append(Estimate.of(label, entry, alpha))
    if not columns:
        raise InputError("results is empty. List at least one.")
    shown = _names(columns, list(names) if isinstance(names, Mapping) else names)
    for column in columns:
        if isinstance(column, Estimate) and column.number is not None and len(shown) != 1:
            raise InputError(f"{column.label!r} is one number. Give a Series by coefficient, or name one in names=.")
    labels = map(str, names.values()) if isinstance(names, Mapping) else shown
    return Comparison(columns, dict(zip(shown, labels, strict=False)), alpha)


def _entries(results: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(results, ResultSeries):
        yield from ((results.label_of(key), result) for key, result in results.items())
        return
    if isinstance(results, SetResult):
        results = [results]
    if isinstance(results, list | tuple):
        results = {f"({number})": entry for number, entry in enumerate(results, start=1)}
    if not isinstance(results, Mapping):
        raise InputError(f"results must be a list of results, or a dict of them by label, not {brief(results)}.")
    for label, entry in results.items():
        if isinstance(entry, ResultSeries):
            yield from ((f"{label}, {part}", result) for part, result in _entries(entry))
        else:
            yield str(label), entry


def _names(columns: list[SetColumn | Estimate], names: str | Sequence[str] | None) -> list[str]:
    spaces = [column.record.bracket.space for column in columns if isinstance(column, SetColumn)]
    estimated = [name for column in columns if isinstance(column, Estimate) for name in column.names]
    if names is None:
        return list(dict.fromkeys([space.names[j] for space in spaces for j in space.main] or estimated))
    known, found = [name for space in spaces for name in space.names] + estimated, []
    for name in arguments.as_list(names, "names"):
        matches = [other for other in known if "".join(other.split()) == "".join(str(name).split())]
        if not matches:
            raise InputError(f"No column has a coefficient {name!r}. {suggest(name, known)}")
        found.append(matches[0])
    return list(dict.fromkeys(found))
