"""Bound the effect of training grants, and estimate the quantiles of a wage equation.

It prints a summary and a table, and writes two figures to the current folder.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import qpanel as qp


def main() -> None:
    argparse.ArgumentParser(prog="python -m qpanel", description=__doc__).parse_args()
    _bound_training_grants()
    print()
    _estimate_wage_quantiles()


def _bound_training_grants() -> None:
    firms = qp.datasets.load_training()
    model = qp.PanelQuantileModel.from_formula(
        "hrsemp ~ grant + TimeEffects", firms, entity="fcode", time="year"
    )
    result = model.fit(q=0.5)
    print(result.summary())
    print(f"\nThe set's projection on {result.project('b1')}")

    figure = Figure(figsize=(6.6, 4.2), layout="constrained")
    result.plot(ax=figure.subplots())
    _write(figure, "qpanel-training")


def _estimate_wage_quantiles() -> None:
    men = qp.datasets.load_wage_panel()
    formula = "lwage ~ union + married + I(exper**2) + hours + TimeEffects"
    model = qp.PanelQuantileModel.from_formula(formula, men, entity="nr", time="year")
    points = model.estimate([0.1, 0.25, 0.5, 0.75, 0.9], method="unconditional")
    mean = model.estimate_mean()

    names = {"union": "Union member", "married": "Married"}
    print(qp.compare({"Mean": mean, **points}, names, stars=True, digits=3))
    print()
    _write(points.plot_grid(names, estimates={"Mean": mean}), "qpanel-wage-panel")


def _write(figure: Figure, stem: str) -> None:
    """Write a picture to the current folder, numbered so that it replaces no file."""
    path = Path(f"{stem}.png")
    number = 1
    while path.exists():
        number += 1
        path = Path(f"{stem}-{number}.png")
    figure.savefig(path, dpi=150)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
