"""Formulas that formulaic would accept, but not in the sense that their writer meant; and idioms from R and Stata."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from qpanel.errors import InputError, warn

QUOTED = re.compile(r"`([^`]*)`|\bQ\(\s*(['\"])(.*?)\2\s*\)")
_STRING = re.compile(r"'[^']*'|\"[^\"]*\"")
_ACROSS_ROWS = re.compile(r"\b(lag|shift|diff|pct_change|cum(?:sum|prod|max|min)|roll(?:ing)?|expanding|[fb]fill)\s*\(")
_ARITHMETIC = (
    "In a formula, -, /, ** and ^ combine terms and do no arithmetic. Wrap arithmetic in I(...), as in "
    "I(y - base) ~ x + I(x ** 2)."
)
# Patterns outside any function call, and the remedy.
_FOREIGN_OPERATORS = {
    r"\|": "Leave out the part after |. The unit effect is always there, + TimeEffects adds the periods', "
    "C(name) adds other dummies, and conf_int(cluster=) takes the clusters.",
    r"&": "Join terms with +. For a condition write I((a == 1) & (b == 1)).",
    r"#": "For Stata's a#b write a:b, and for a##b write a * b.",
    r"%in%": "For R's a %in% b write a:b.",
}
# Patterns that explain why a term cannot be read or evaluated.
_FOREIGN_TERMS = {
    r"\^": "In Python ^ is not a power: write **, as in I(x ** 2).",
    r"&&|\|\|": "For && and || write & and |, with brackets, as in I((a == 1) & (b == 1)).",
    r"[&|~]": "&, | and ~ combine truth values, so compare first, with brackets, as in I((a == 1) & (b == 1)).",
    r"\bfactor\(": "For R's factor(g) write C(g).",
    r"\bifelse\(": "For R's ifelse write np.where.",
    r"\bi\.\w|\bi\(": "For dummies write C(g), and for the periods' TimeEffects.",
    r"\bc\.\w": "A number needs no prefix c.",
    r"\b[LlDdFf]\d*\.[A-Za-z]": "Make lags and differences as columns first, with data.groupby(entity)[name].shift().",
}


def remedy_for(text: str) -> str:
    """A sentence for the first foreign idiom in a term that failed; empty if it has none."""
    text = _STRING.sub("_", QUOTED.sub("_", text))
    return next((remedy for pattern, remedy in _FOREIGN_TERMS.items() if re.search(pattern, text)), "")


def refuse_misleading_text(text: str) -> None:
    """What can be seen before the formula is parsed."""
    text = QUOTED.sub("_", text)
    if across := _ACROSS_ROWS.search(text):
        raise InputError(
            f"{across[1]}() in a formula would run across units, since it does not know where one ends. Make a "
            "column first, for instance with data.groupby(entity)[name].shift()."
        )
    if re.search(r"TimeEffects\s*[*:]|[*:]\s*TimeEffects", text):
        raise InputError("TimeEffects cannot be interacted. Use the time column instead, as in x * C(year).")
    outside = _outside_calls(text)
    for pattern, remedy in _FOREIGN_OPERATORS.items():
        if found := re.search(pattern, outside):
            raise InputError(f"The operator {found[0]} has no meaning here. {remedy}")
    left, tilde, right = outside.partition("~")
    if tilde and (re.search(r"[-*/^:]", left) or re.search(r"\w\s*(\*\*|\^)", right)):
        raise InputError(f"{_ARITHMETIC} Put `backticks` around a name that holds such a sign.")


def refuse_vanishing_terms(text: str) -> None:
    """Products, powers and differences that formulaic would quietly reduce to less than was written."""
    for node in _operations(DefaultFormulaParser().get_ast(text)):
        if len(node.args) != 2 or node.operator.symbol not in ("*", ":", "**", "^", "-"):
            continue
        symbol, (left, right) = node.operator.symbol, map(_terms, node.args)
        if symbol == "-":
            if right and not left & right:
                raise InputError(f"{_spelled(right)} is subtracted, but is not among the terms. {_ARITHMETIC}")
            continue
        if symbol in ("**", "^"):
            right = set() if str(node.args[1]) == "1" else left
        shared = sorted(set().union(*left) & set().union(*right))
        if shared and min(len(left), len(right)) == 1:
            raise InputError(f"{shared[0]} times itself would vanish from the formula. Write I({shared[0]} ** 2).")
        if shared:
            warn(
                f"A bracket times itself gives interactions only, and no square of {' or '.join(shared)}. For one, "
                f"add I({shared[0]} ** 2); for interactions alone, write a * b."
            )


def refuse_unquoted_names(text: str, columns: Iterable[str]) -> None:
    """A column such as `x-lag` or `wage.real`, written so that it would be read as an expression."""
    text = _STRING.sub("_", QUOTED.sub("_", text))
    for name in columns:
        if "." in name and not re.search(r"[-/]", name):
            spelled = rf"(?<![\w.]){re.escape(name)}(?![\w.(])"
            is_misread = len(re.findall(spelled, text)) > len(re.findall(spelled, _outside_calls(text)))
            is_misread = is_misread and name[:1].isalpha()
        else:
            spelled = rf"(?<![\w.]){re.escape(name)}(?![\w.])"
            is_misread = bool(re.search(r"\w[-/+]\w", name) and re.search(spelled, _outside_calls(text)))
        if is_misread:
            raise InputError(f"The column {name!r} would be read as an expression. Write it in backticks: `{name}`.")


def _outside_calls(text: str) -> str:
    """The text with each function call, and each Python expression in braces, as one character."""
    kept, depth = [], 0
    for before, character in zip(" " + text, _STRING.sub(lambda found: "_" * len(found[0]), text), strict=False):
        opens_code = character == "{" or (character == "(" and (before.isalnum() or before in "_)]"))
        if depth:
            depth += (character in "({") - (character in ")}")
        else:
            kept.append("_" if opens_code else character)
            depth = int(opens_code)
    return "".join(kept)


def _operations(node: Any) -> Iterator[Any]:
    if isinstance(node, ASTNode):
        for argument in node.args:
            yield from _operations(argument)
        yield node


def _terms(node: Any) -> set[frozenset[str]]:
    """The factors of each term that a part of the formula stands for, without the intercept."""
    terms = (frozenset(str(factor.expr) for factor in term.factors if term.degree) for term in node.to_terms())
    return {term for term in terms if term}


def _spelled(terms: set[frozenset[str]]) -> str:
    return " + ".join(sorted(":".join(sorted(term)) for term in terms))
