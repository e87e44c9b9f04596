"""Figures of point estimates alone."""

from typing import TYPE_CHECKING

from qpanel.reporting import bands, drawing, level_plots, plots
from qpanel.reporting.estimates import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_points(estimate: Estimate, asked: tuple[str, ...], shown: list[str], ax: "Axes | None") -> "Axes":
    """`shown` are the coefficients that the names `asked` stand for."""
    heading, beside = f"{estimate.outcome}, q = {estimate.quantile:g}", plots.Beside(estimates=[estimate])
    if factor := estimate.terms.factor_of(asked, shown):
        return level_plots.plot_levels(factor, estimate.terms.levels_of(factor), [], beside, ax, heading)
    return plots.plot_panels({name: [] for name in shown}, beside, ax, heading)


def plot_curve(estimate: Estimate, name: str, ax: "Axes | None") -> "Axes":
    ax = drawing.axes(ax)
    bands.draw_across_quantiles(ax, estimate, name, 0)
    ax.axhline(0, **drawing.ZERO)
    ax.set(xlabel="Quantile", ylabel=drawing.literal(f"Coefficient on {name}"))
    return drawing.finish(ax, title=estimate.outcome or "")
