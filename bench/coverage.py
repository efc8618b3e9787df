"""How often 95% intervals cover.

    python -m bench.coverage [paper] [untuned] [curves] [dates] [scopes] [bias]

With no argument it runs every part. `paper` also draws docs/figures/coverage.png.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxfcf as fcf
from jaxfcf.study import tables

from .designs import GRID, Variation
from .harness import print_table

REPLICATIONS = 2000
VARIANCES = {
    "paper's QS": tables.VARIANCES["qs"],
    "EWC": fcf.EWC(),
    "bootstrap": fcf.Bootstrap(0, draws=399),
}
OURS = {name: VARIANCES[name] for name in ("EWC", "bootstrap")}
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "coverage.png"


def three(value):
    return f"{value:.3f}"


def paper_rows():
    designs = {d.label: d for d in (tables.design_of(r) for _, r in tables.published().iterrows())}
    summary = fcf.simulate(dict(sorted(designs.items())), REPLICATIONS, 0, VARIANCES).summary()
    summary["width"] = summary.radius / (1.96 * np.sqrt(summary.variance))
    assert not summary.failed.any()
    rows = [
        {
            "variance": name,
            "mean coverage": three(part.coverage.mean()),
            "worst row": three(part.coverage.min()),
            "rows within 0.94 to 0.96": int(part.coverage.between(0.94, 0.96).sum()),
            "mean width": part.width.mean(),
            "largest width": part.width.max(),
        }
        for name, part in summary.groupby("variance_method", sort=False)
    ]
    print_table("The paper's 108 rows", rows)
    worst = summary[summary.variance_method == "bootstrap"].nsmallest(8, "coverage")
    print_table(
        "The bootstrap's worst rows", worst[["design", "target", "coverage"]].to_dict("records")
    )
    draw_figure(summary)


def draw_figure(summary):
    single = summary.design.str.startswith("N=1 ")
    kinds = np.select(
        [single, summary.target == "overall"], ["one series", "overall"], "first date"
    )
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
    for ax, (kind, part) in zip(axes, summary.groupby(kinds, sort=False), strict=True):
        ax.axhspan(0.94, 0.96, color="0.9")
        for name, rows in part.groupby("variance_method", sort=False):
            ax.plot(np.arange(1, len(rows) + 1), np.sort(rows.coverage), "o", ms=3, label=name)
        ax.set(title=kind, xlabel="rows, sorted by coverage")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("coverage of 95% intervals")
    axes[1].legend(frameon=False, loc="lower right")
    figure.savefig(FIGURE, dpi=130)


def print_coverage(title, summary):
    """A row for each design, and "EWC / bootstrap" for each target."""
    cells = summary.groupby(["design", "target"], sort=False).coverage
    table = cells.agg(lambda values: " / ".join(map(three, values))).unstack()
    table["failed"] = summary.groupby("design").failed.max()
    print_table(title, table.loc[summary.design.unique()].reset_index().to_dict("records"))


def untuned_designs():
    changes = {
        "the paper's": {},
        "heteroskedastic, autocorrelated errors": {"heteroskedastic": 1, "error_rho": 0.6},
        "heavy tails": {"heavy_tails": 1},
        "ρ = 0.8": {"rho": 0.8},
        "a common shock that X misses": {"common_shock": 1},
        "one effect for all units": {"heterogeneity": 0},
        "correlated series": {"neighbours": 0.5},
        "N = 5": {"units": 5},
        "a ragged panel": {"ragged": 1},
    }
    designs = {
        f"{name}, J = {degree}": Variation(
            ("overall", "first_unit", "first_date"), degree=degree, **change
        )
        for name, change in changes.items()
        for degree in (1, 2)
    }
    summary = fcf.simulate(designs, REPLICATIONS, variances=OURS).summary()
    print_coverage("Designs that the methods were not tuned on: EWC / bootstrap", summary)


def curves():
    design = Variation(("curve", "slope", "time"), units=100, series=200, degree=2)
    targets = {
        "curve": lambda fit, variance: fit.curve(GRID, variance=variance),
        "slope": lambda fit, variance: fit.curve(GRID, derivative=1, variance=variance),
    }
    summary = fcf.simulate(design, REPLICATIONS, variances=OURS, targets=targets).summary()
    rows = [
        {
            "target": target,
            "variance": name,
            "pointwise, mean": three(part.coverage.mean()),
            "pointwise, worst": three(part.coverage.min()),
            "uniform band": three(part.band_coverage.iloc[0]).replace("nan", ""),
        }
        for (target, name), part in summary.groupby(["target", "variance_method"])
    ]
    print_table("Curves and dates at N = T = 100, L = 200, J = 2", rows)


def date_bands():
    designs = {f"J = {j}": Variation(("time",), units=100, series=200, degree=j) for j in (1, 2)}
    summary = fcf.simulate(designs, REPLICATIONS, 0, {"bootstrap": OURS["bootstrap"]}).summary()
    bands = summary.groupby("design").band_coverage.first().map(three)
    print_table("Bands over dates at N = T = 100, L = 200", [bands.to_dict()])


def scopes():
    targets = {
        "these units": lambda fit, v: fit.ame(variance=v, scope="units"),
        "this sample": lambda fit, v: fit.ame(variance=v, scope="sample"),
        "this sample, first date": lambda fit, v: fit.ame("time", v, scope="sample", at=0),
    }
    designs = {f"L = {series}": Variation(tuple(targets), series=series) for series in (100, 400)}
    summary = fcf.simulate(designs, REPLICATIONS, variances=OURS, targets=targets).summary()
    print_coverage("Scopes at N = 50, T = 100, J = 1: EWC / bootstrap", summary)

    variances = {"default": fcf.EWC(), "cross_correlated": fcf.EWC(cross_correlated=True)}
    designs = {f"correlation {c}": Variation(("first_date",), neighbours=c) for c in (0, 0.5)}
    summary = fcf.simulate(designs, REPLICATIONS, variances=variances).summary()
    print_coverage("Correlated series: EWC without / with cross_correlated", summary)


def bias_corrections():
    rows = []
    for cell in [(1, 200, 50, 1), (1, 200, 50, 2), (1, 50, 50, 1), (25, 100, 50, 1)]:
        paper = fcf.PaperDesign(*cell, rho=0)

        def design(key, paper=paper):
            sample, truths = paper(key)
            return sample, {"overall": truths["overall"]}

        estimators = {
            str(correction): fcf.Estimator(paper.estimator.basis, fcf.PCA(2), correction=correction)
            for correction in (None, "jackknife")
        }
        study = fcf.simulate(design, 8 * REPLICATIONS, estimators=estimators)
        for name, found in study.summary().set_index("estimator").iterrows():
            rows.append(
                {
                    "N, T, L, J": ", ".join(map(str, cell)),
                    "correction": name,
                    "bias": f"{found.bias:.4f} ± {found.bias_mcse:.4f}",
                    "root MSE": f"{found.mse**0.5:.4f}",
                    "EWC coverage": three(found.coverage),
                }
            )
    print_table("The jackknife, and the bias from estimated factors, ρ = 0", rows)


PARTS = {
    "paper": paper_rows,
    "untuned": untuned_designs,
    "curves": curves,
    "dates": date_bands,
    "scopes": scopes,
    "bias": bias_corrections,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
