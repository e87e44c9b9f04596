"""Tables for LaTeX, which need the `booktabs` package."""

import re

from qpanel.errors import warn

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_NUMBER = r"-?(?:inf|[\d.]+(?:e[+-]\d+)?)"
_NUMBERS = re.compile(rf"({_NUMBER}|[\[(]{_NUMBER}, {_NUMBER}[\])])([*+]?)")


def escaped(text: str) -> str:
    return "".join(_ESCAPES.get(character, character) for character in " ".join(text.split()))


def table(
    rows: list[list[str]], caption: str, footnote: str, align: str, rule_before: int | None, key: str | None
) -> str:
    """A floating table of text, with the column heads first. The row `rule_before` of its body gets a rule above it."""
    head, *body = (" & ".join([escaped(label), *map(_cell, cells)]) + r" \\" for label, *cells in rows)
    if rule_before is not None:
        body.insert(rule_before, r"\midrule")
    title = rf"\caption{{{escaped(caption)}}}" + (rf"\label{{{_safe_key(str(key))}}}" if key else "")
    start = rf"\begin{{tabular}}{{l{align * (len(rows[0]) - 1)}}}"
    tabular = [start, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    note = rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {escaped(footnote)}}}"
    return "\n".join([r"\begin{table}", r"\centering\small", title, *tabular, note, r"\end{table}"])


def _safe_key(key: str) -> str:
    """A key cannot be escaped, since a reference must repeat it."""
    safe = re.sub(r"[%#~{}\\\n\r]", "-", key)
    if safe != key:
        warn(f"LaTeX cannot take the label {key!r}, so the table has {safe!r}. Refer to it by that.")
    return safe


def _cell(text: str) -> str:
    """Numbers and intervals are set as mathematics, for their minus signs and infinities."""
    found = _NUMBERS.fullmatch(text)
    if found is None:
        return escaped(text)
    numbers = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", found[1]).replace(
        "inf", r"\infty"
    )
    return f"${numbers}^{{{found[2]}}}$" if found[2] else f"${numbers}$"
