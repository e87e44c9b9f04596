"""The time limit and the progress bar of one call by the user, however many steps it takes.

Time decides only when to give up. Every other choice goes by a count of work, so results repeat unless time runs out.
"""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from qpanel.errors import ignoring

GRACE = 0.5  # seconds past the limit for work without which nothing could be reported
_LEAST_RESERVE = 0.05  # seconds; so small a set-up is always done whole, and its result repeats
_BAR_DELAY = 2  # seconds; quicker work shows no bar unasked


class OutOfTime(Exception):
    """Ends a step that can be given up whole. It never reaches the user."""


class _State(threading.local):
    def __init__(self) -> None:
        self.started, self.deadline, self.work = 0.0, math.inf, 0.0
        self.is_running = self.can_abandon = False
        self.n_shortcuts = 0
        self.bar: Any = None


_state = _State()


@contextlib.contextmanager
def running(seconds: float, progress: bool | str) -> Iterator[None]:
    """Start the clock. Within other work, the sooner deadline holds and the bar is shared."""
    outer_deadline, is_outermost = _state.deadline, not _state.is_running
    _state.deadline = min(outer_deadline, time.time() + seconds)
    if is_outermost:
        _state.started, _state.is_running, _state.bar = time.time(), True, _progress_bar(seconds, progress)
    try:
        yield
    finally:
        _state.deadline = outer_deadline
        if is_outermost:
            bar, _state.is_running, _state.bar = _state.bar, False, None
            if bar is not None:
                bar.close()


def deadline() -> float:
    return _state.deadline


def is_up(grace: float = 0.0) -> bool:
    """Whether time has run out. Asking also moves the bar."""
    tick()
    return time.time() >= _state.deadline + grace


def must_hurry(reserve: float) -> bool:
    """Whether to leave out set-up that would only narrow the set, since `reserve` seconds of it cannot be left out.

    A yes is counted in `shortcuts`, so the caller must then take one.
    """
    is_late = reserve > _LEAST_RESERVE and is_up(GRACE - reserve)
    _state.n_shortcuts += is_late
    return is_late


def shortcuts() -> int:
    """How often this thread has had to hurry."""
    return _state.n_shortcuts


@contextlib.contextmanager
def abandonable() -> Iterator[None]:
    """Around a step that may end in `OutOfTime` at any `checkpoint`."""
    outer, _state.can_abandon = _state.can_abandon, True
    try:
        yield
    finally:
        _state.can_abandon = outer


def checkpoint() -> None:
    """For long loops that some callers can give up, and others cannot."""
    tick()
    if _state.can_abandon and is_up():
        raise OutOfTime


def tick() -> None:
    if _state.bar is not None:
        _state.bar.update(min(time.time() - _state.started, _state.bar.total or math.inf) - _state.bar.n)


def work() -> float:
    """All that this thread has done, in the seconds that it would take on the benchmark machine."""
    return _state.work


def add_work(seconds: float) -> None:
    _state.work += seconds


def _progress_bar(seconds: float, progress: bool | str) -> Any:
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if progress == "auto" else progress):
        return None
    with ignoring(Warning, "tqdm|qpanel"):  # without ipywidgets, tqdm says so and falls back on text
        from tqdm.auto import tqdm
    return tqdm(
        desc="Searching",
        total=seconds if math.isfinite(seconds) else None,
        bar_format="{desc}: {bar} {n:.0f} s",
        delay=_BAR_DELAY if progress == "auto" else 0,
        leave=False,
    )
