"""Tables for LaTeX, which need the `booktabs` package."""

import re

import pandas as pd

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
    return "".join(_ESCAPES.get(character, character) for character in text)


def table(
    frame: pd.DataFrame, caption: str, footnote: str, align: str, rule_before: int | None, key: str | None
) -> str:
    """A floating table of text cells. `rule_before` is the position of a row that gets a rule above it."""
    shown = frame.map(_cell).rename(index=lambda label: escaped(str(label)), columns=lambda label: escaped(str(label)))
    lines = shown.rename_axis(index=None).to_latex(column_format="l" + align * shown.shape[1]).splitlines()
    if rule_before is not None:
        lines.insert(lines.index(r"\midrule") + 1 + rule_before, r"\midrule")
    note = rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {escaped(footnote)}}}"
    title = rf"\caption{{{escaped(caption)}}}" + (rf"\label{{{key}}}" if key else "")
    return "\n".join([r"\begin{table}", r"\centering\small", title, *lines, note, r"\end{table}"])


def _cell(text: str) -> str:
    """Numbers and intervals are set as mathematics, for their minus signs and infinities."""
    found = _NUMBERS.fullmatch(text)
    if found is None:
        return escaped(text)
    numbers = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", found[1]).replace(
        "inf", r"\infty"
    )
    return f"${numbers}^{{{found[2]}}}$" if found[2] else f"${numbers}$"
