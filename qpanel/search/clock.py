"""Runs steps until they end, time is up, or the user presses Ctrl-C."""

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from qpanel.errors import SolverError, ignoring
from qpanel.programs import solvers
from qpanel.search.answer import Stop
from qpanel.search.bounding import Range
from qpanel.search.problem import Settings
from qpanel.search.tree import Tree

_REFRESH_STEPS = 25  # the ranges are kept this nearly up to date, so that little is left to do once time is up
_BAR_DELAY = 2  # seconds; a quicker search shows no bar unasked


class Clock:
    """It starts when it is made."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.started = settings, time.time()
        self.deadline = self.started + settings.seconds

    def drive(self, tree: Tree, steps: Iterator[None], ranges: list[Range]) -> Stop:
        """The tree is a valid bracket between any two steps, so stopping is always safe."""
        if not tree.open:
            return ""
        solvers.forget()
        tree.effort = replace(tree.effort, deadline=self.deadline)
        bar = _progress_bar(self.settings)
        try:
            return self._take(steps, ranges, bar)
        except KeyboardInterrupt:
            if not self.settings.survives_interrupt:
                raise
            return "interrupt"
        except SolverError:  # the parts that it concerned are still open, and are reported as undecided
            return ""
        finally:
            solvers.forget()
            if bar is not None:
                bar.close()

    def _take(self, steps: Iterator[None], ranges: list[Range], bar: Any) -> Stop:
        if time.time() >= self.deadline:
            return "time"
        for number, _ in enumerate(steps, start=1):
            if number % _REFRESH_STEPS == 0:
                for bounds in ranges:
                    bounds.values()
            if bar is not None:
                bar.update(min(time.time(), self.deadline) - self.started - bar.n)
            if time.time() >= self.deadline:
                return "time"
        return ""


def _progress_bar(settings: Settings) -> Any:
    """A bar of seconds used, which appears only once the work is long."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if settings.progress == "auto" else settings.progress):
        return None
    with ignoring(Warning, "tqdm|qpanel"):  # without ipywidgets, tqdm says so and falls back on text
        from tqdm.auto import tqdm
    return tqdm(
        desc="Searching",
        total=settings.seconds if math.isfinite(settings.seconds) else None,
        bar_format="{desc}: {bar} {n:.0f} s",
        delay=_BAR_DELAY if settings.progress == "auto" else 0,
        leave=False,
    )
