"""Errors and warnings."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class QPanelError(Exception):
    """Base class of every error that qpanel raises."""


class InputError(QPanelError, ValueError):
    """The data or an argument cannot be used; the message names the cause and the remedy."""


class SolverError(QPanelError):
    """No solver gave an answer that passed the check made outside it."""


class QPanelWarning(UserWarning):
    """Base class of every warning that qpanel issues."""


def warn(message: str) -> None:
    """Issue a `QPanelWarning` that points at the user's line, however deep the call."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QPanelWarning, stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of `known`, or lists the first few."""
    names = [str(item) for item in known]
    by_lower = {item.lower(): item for item in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from {', '.join(map(repr, names[:12]))}{', ...' if len(names) > 12 else ''}."
