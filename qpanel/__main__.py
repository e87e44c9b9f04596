"""`python -m qpanel`: fit the wage equation, print the summary and write a figure into the current folder."""

import argparse
import itertools
from pathlib import Path

from matplotlib.figure import Figure

import qpanel as qp


def main() -> None:
    argparse.ArgumentParser(prog="python -m qpanel", description=__doc__).parse_args()
    data = qp.datasets.load_wage_panel()
    formula = "lwage ~ union + married + I(exper**2) + hours + TimeEffects"
    result = qp.PanelQuantileModel.from_formula(formula, data, entity="nr", time="year").fit()
    print(result.summary())
    figure = Figure(figsize=(6.6, 4.2), layout="constrained")
    result.plot("union", ax=figure.subplots())
    names = (Path("qpanel-wage-panel.png" if n == 1 else f"qpanel-wage-panel-{n}.png") for n in itertools.count(1))
    path = next(name for name in names if not name.exists())
    figure.savefig(path, dpi=150)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
