"""Errors and warnings."""

import contextlib
import difflib
import functools
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import Any, cast


class QPanelError(Exception):
    """Base class of every error that qpanel raises."""


class InputError(QPanelError, ValueError):
    """The data or an argument cannot be used; the message names the cause and the remedy."""


class UnknownKeyword(InputError, TypeError):
    """A function does not take a keyword. It is a `TypeError` too, as Python's own would be."""


class SolverError(QPanelError):
    """No solver gave an answer that passed the check made outside it."""


class QPanelWarning(UserWarning):
    """Base class of every warning that qpanel issues."""


def warn(message: str) -> None:
    """Issue a `QPanelWarning` that points at the user's line, however deep the call."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith((package, functools.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QPanelWarning, stacklevel=level)


@contextlib.contextmanager
def ignoring(category: type[Warning], modules: str = "") -> Iterator[None]:
    """Silence some warnings for a while, from the modules whose names match.

    `warnings.catch_warnings` restores all filters as it found them, so overlapping threads leave theirs behind.
    This takes away only its own.
    """
    rule = ("ignore", None, category, re.compile(modules), 0)
    filters = cast(list[Any], warnings.filters)
    filters.insert(0, rule)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(rule)


def brief(value: object) -> str:
    """A value for a message, which a table must not flood."""
    text = repr(value)
    return text if len(text) <= 80 and "\n" not in text else f"a {type(value).__name__}"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of `known`, or lists the first few."""
    names = [str(item) for item in known]
    by_lower = {item.lower(): item for item in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from {', '.join(map(repr, names[:12]))}{', ...' if len(names) > 12 else ''}."
