"""The robustness checks of a result: as a frame, and as warnings that name a remedy."""

import functools
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from jaxfcf.arrays import Estimator, Fit, Verdict
from jaxfcf.arrays.robustness import Robustness, Row, robustness
from jaxfcf.checks import EVENT_STUDY, MORE_FROM_RESIDUALS, Neighbour
from jaxfcf.core import AbstractVariance, Sample
from jaxfcf.core.augment import ResidualFactors, takes_dose_factors
from jaxfcf.notices import collected
from jaxfcf.panel import Panel, listed, quoted
from jaxfcf.report import tidy
from jaxfcf.report.calls import array_level
from jaxfcf.report.render.markup import frame_text, wrapped
from jaxfcf.report.setups import samples_of
from jaxfcf.wording import Term, setting

LAGS = "sum of the outcome's lags"

_HALVES, _RESIDUALS = 'correction="halves"', "augment=ResidualFactors()"
_FEW_CHANGES = 4
_CAUSES = {
    Neighbour.EVENT_STUDY: "the doses' components take out an effect that builds up over time",
    Neighbour.HALVES: (
        "the treatment, or a control, answers earlier outcomes, which biases a fit on few dates. "
        "Or the early and the late dates are not alike"
    ),
    Neighbour.UNIT_SLOPES: (
        "the units' effects differ, and common slopes give more weight to those whose doses vary "
        "more"
    ),
    Neighbour.POWER: "the response is curved, so the fitted slope is not the mean slope",
    Neighbour.RESIDUALS: "a shock that the factors miss moves the outcome, and the treatment too",
    Neighbour.DOSES: (
        "more shocks confound than the factors hold, such as those of regions, which absorb= "
        "(--absorb) can name. But if the treatment answers earlier outcomes, it is the neighbour "
        "that is biased"
    ),
}


class Checks:
    """What the checks found at each horizon. `estimate` runs them, unless it is told not to."""

    def __init__(
        self,
        panel: Panel,
        fits: Mapping[int, Fit],
        estimator: Estimator,
        variance: AbstractVariance,
        intercept: bool,
        samples: Mapping[int, Sample] | None = None,
    ) -> None:
        self.estimator, self.treatments = estimator, [each.name for each in panel.treatments]
        self.named = panel.names_treatments
        self.residuals_apply = panel.instruments is None and estimator.selection is None
        changes = [(np.abs(np.diff(each.values)) > 0).sum(axis=1) for each in panel.treatments]
        self.seldom_changes = estimator.slopes == "unit" and np.median(changes) < _FEW_CHANGES
        lags = [position + intercept for position in panel.outcome_lags]
        with array_level(), collected():
            if samples is None:
                samples = {
                    h: estimator.prepared(s) for h, s in samples_of(panel, intercept).items()
                }
            self.found = robustness(samples, fits, estimator, variance, lags)

    def frame(self, by_horizon: bool) -> pd.DataFrame:
        return tidy.stacked({h: self._rows(each) for h, each in self.found.items()}, by_horizon)

    def warnings(self) -> list[str]:
        """Of the neighbours that disagree, only one is spelled out."""
        papers = functools.partial(_papers, Verdict.DISAGREES)
        if not (said := self._at_horizons(papers, 1)):
            said = self._at_horizons(self._disagreement, 1)
            unclear = functools.partial(_papers, Verdict.CANNOT_TELL)
            said += self._at_horizons(unclear, len(self.found) // 2 + 1)
        return [*said, *self.on_dates()]

    def _at_horizons(self, sentence: Callable[[Robustness], str], least: int) -> list[str]:
        """The first horizon's sentence, if at least so many have one."""
        said = {horizon: text for horizon, each in self.found.items() if (text := sentence(each))}
        if len(said) < least:
            return []
        first, *others = said
        also = f" (and likewise at {', '.join(map(str, others))})" * bool(others)
        return [f"At horizon {first}{also}: " * (len(self.found) > 1) + said[first]]

    def on_dates(self) -> Iterator[str]:
        """Why the effects by date are in doubt, at the first horizon where they are."""
        for horizon, found in self.found.items():
            for position in found.missed:
                of = f" of {quoted(self.treatments[position])}" * self.named
                yield (
                    f"At horizon {horizon}: "
                    * (len(self.found) > 1)
                    + f"The effect{of} moves over the dates in a way that the factors miss, by "
                    f"about {found.movements[position].size:.2g} at a typical date. The effects "
                    "by date do not show that movement, and their intervals are too narrow. Name "
                    "what drives it in modifiers= (--modifier), or add series that carry it to "
                    "auxiliary (--auxiliary). Or report averages over many dates only."
                )
                return

    def _rows(self, found: Robustness) -> pd.DataFrame:
        names = ["neighbour", "of", "estimate", "difference", "std_error", "p_value", "moves"]
        rows = [
            (
                row.neighbour.value,
                self._target(row),
                row.own + row.difference,
                row.difference,
                row.se,
                row.pvalue,
                bool(row.moves),
                self._option(row, found).arrays,
            )
            for row in found.rows
        ]
        frame = pd.DataFrame(rows, columns=[*names, "option"]).astype({"moves": bool})
        if self.named:
            frame.insert(0, "treatment", frame["of"].where(frame["of"] != LAGS))
        return frame

    def _target(self, row: Row) -> str:
        return [*self.treatments, LAGS][row.target]

    def _option(self, row: Row, found: Robustness) -> Term:
        augment = self.estimator.augment
        from_doses = takes_dose_factors(augment) and found.extra_count
        match row.neighbour:
            case Neighbour.AUGMENTED:
                return setting("augment=True", "--augment")
            case Neighbour.HALVES if from_doses and self.residuals_apply:
                if self.seldom_changes:  # a unit's halves would have no slope of their own
                    flags = "--residual-factors auto --halves --slopes common"
                    return setting(f'{_RESIDUALS}, {_HALVES}, slopes="common"', flags)
                return setting(f"{_RESIDUALS}, {_HALVES}", "--residual-factors auto --halves")
            case Neighbour.EVENT_STUDY:
                return EVENT_STUDY
            case Neighbour.UNIT_SLOPES:
                return setting('slopes="unit"', "--slopes unit")
            case Neighbour.POWER:
                basis = self.estimator.basis
                if isinstance(basis, tuple):
                    basis = basis[min(row.target, len(basis) - 1)]
                degree = getattr(basis, "degree", 1) + 1
                return setting(f"basis=Polynomial({degree})", f"--degree {degree}")
            case Neighbour.RESIDUALS if isinstance(augment, ResidualFactors):
                rank = found.extra_count + MORE_FROM_RESIDUALS
                return setting(f"augment=ResidualFactors({rank})", f"--residual-factors {rank}")
            case Neighbour.RESIDUALS:
                return setting(_RESIDUALS, "--residual-factors auto")
            case Neighbour.DOSES if from_doses and not found.more_from_doses:
                return setting("absorb=, with the groups that share shocks", "--absorb")
            case Neighbour.DOSES if from_doses:
                rank = found.extra_count + found.more_from_doses
                return setting(f"augment=DoseFactors({rank})", f"--dose-factors {rank}")
            case Neighbour.DOSES:
                return setting("augment=True", "--augment")
        return setting(_HALVES, "--halves")

    def _disagreement(self, found: Robustness) -> str:
        """Feedback makes the doses' components move the estimate too, so those are named last."""
        moved = [row for row in found.rows if row.moves]
        if not moved:
            return ""
        if any(row.neighbour is Neighbour.HALVES for row in moved):  # its remedy includes the other
            moved = [row for row in moved if row.neighbour is not Neighbour.EVENT_STUDY]
        row = max(
            moved, key=lambda r: (r.neighbour != Neighbour.DOSES, abs(r.difference) / r.radius)
        )
        what = f"effect of {quoted(self._target(row))}" if self.named else "effect"
        what = LAGS if row.target == len(self.treatments) else what
        others = dict.fromkeys(r.neighbour.value for r in moved if r.neighbour != row.neighbour)
        return (
            f"The estimate fails a robustness check: the {what} is {row.own:.3g} ± "
            f"{row.radius:.2g}, but {row.own + row.difference:.3g} with "
            f"{_in_words(row.neighbour)}, which is more than chance allows. Likely cause: "
            f"{_CAUSES[row.neighbour]}. Use {self._option(row, found).tables}."
            + f" It also moves with {listed(list(others))}." * bool(others)
            + " See robustness() (--robustness)."
        )


def _papers(verdict: Verdict, found: Robustness) -> str:
    return (
        found.paper.message.for_tables() if found.paper and found.paper.verdict is verdict else ""
    )


def robustness_text(frame: pd.DataFrame) -> str:
    """The options go below the table, which they would make too wide."""
    hidden = ["option", "treatment", *["of"] * (frame["of"].nunique() == 1)]
    shown = frame.drop(columns=hidden, errors="ignore")
    moved = frame[frame["moves"]].drop_duplicates("neighbour")
    advice = (wrapped("- ", f"{row.neighbour}: {row.option}") for row in moved.itertuples())
    return "\n".join(["Robustness: neighbouring specifications", frame_text(shown), *advice])


def _in_words(neighbour: Neighbour) -> str:
    return "the " * (neighbour is Neighbour.HALVES) + neighbour.value
