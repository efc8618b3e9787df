"""The flags of `jaxfcf fit`, as the library's settings."""

import re
from types import SimpleNamespace
from typing import Any, Literal

from jaxfcf.cli.choices import RULES
from jaxfcf.core import (
    EWC,
    HAC,
    HC,
    KERNELS,
    PCA,
    AbstractBasis,
    AbstractFactorSource,
    AbstractVariance,
    Bootstrap,
    BSpline,
    Clustered,
    CrossSectionAverages,
    Lasso,
    Observed,
    Polynomial,
)
from jaxfcf.core.augment import Augment, DoseFactors, ResidualFactors
from jaxfcf.errors import InputError
from jaxfcf.panel import MAX_DATES, quoted
from jaxfcf.report import Method, rules_by_name

MAX_RANK = 8
_WHOLE = re.compile(r"[0-9]{1,9}")
_NAMED = re.compile(r"([^=<>!]+)=([^=].*)", re.DOTALL)
_RANGE = re.compile(r" *(-?[0-9]{1,9}) *(?:- *(-?[0-9]{1,9}) *)?")


def refuse_idle_flags(flags: SimpleNamespace) -> None:
    """A flag that would be ignored means that the user expects another model."""
    has_rule = flags.factors == "pca" and not _WHOLE.fullmatch(flags.rank or "")
    has_several = len(flags.treatment) > 1 or flags.treatment[0].strip().upper().startswith("C(")
    needs = {
        "rank": (flags.factors == "pca", "--factors pca"),
        "standardize": (flags.factors == "pca" or not flags.standardize, "--factors pca"),
        "max_iterations": (flags.factors == "pca", "--factors pca"),
        "max_rank": (has_rule or flags.ranks, "a rank rule or --ranks"),
        "max_selected": (flags.lasso, "--lasso"),
        "bandwidth": (flags.variance in KERNELS, "--variance qs, parzen or bartlett"),
        "draws": (flags.variance == "bootstrap", "--variance bootstrap"),
        "contrast": (flags.by or has_several, "--by, or several treatments"),
        "effect_curve": (flags.modifier or not flags.effect_curve, "--modifier"),
        "replications": (flags.stress_test, "--stress-test"),
    }
    for name, (applies, companion) in needs.items():
        if getattr(flags, name) is not None and not applies:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} applies only with {companion}. Use that, or drop {flag}.")


def averaging(flags: SimpleNamespace) -> dict[str, Any]:
    """The options of `Result.summary` and `Result.save`."""
    same = {name: getattr(flags, name) for name in ("scope", "trim", "where", "contrast", "labels")}
    return same | {
        "by": flags.by or None,
        "cluster": flags.cluster or None,
        "unit_weights": flags.weight,
        "band": flags.variance == "bootstrap",
        "cumulative": "level" if flags.cumulative_level else flags.cumulative,
        "local": flags.local,
    }


def method(flags: SimpleNamespace, bases: Any, is_fred: bool) -> Method:
    return Method(
        basis=bases,
        factors=factors(flags, is_fred),
        selection=selection(flags),
        correction="jackknife" if flags.jackknife else "halves" if flags.halves else None,
        augment=_augment(flags),
        slopes=flags.slopes,
        intercept=flags.intercept,
    )


def _augment(flags: SimpleNamespace) -> Augment:
    if flags.jackknife and flags.halves:
        raise InputError("--jackknife and --halves do not go together. Drop one.")
    counts = {DoseFactors: flags.dose_factors, ResidualFactors: flags.residual_factors}
    given = [(kind, count) for kind, count in counts.items() if count is not None]
    if not given:
        return bool(flags.augment) if flags.factors == "none" else flags.augment  # type: ignore[no-any-return]
    (kind, count), *others = given
    if others or flags.augment is False:
        raise InputError("Give only one of --dose-factors, --residual-factors and --no-augment.")
    if count != "auto" and not _WHOLE.fullmatch(count):
        raise InputError(f"A number of factors is a whole number, or auto, not {quoted(count)}.")
    return kind(None if count == "auto" else int(count))  # type: ignore[return-value]


def policy(given: list[str]) -> str | dict[str, str]:
    """One expression, or for each treatment that moves, its name, = and an expression."""
    named = [_NAMED.fullmatch(text) for text in given]
    if len(given) == 1 and not named[0]:
        return given[0]
    by_name = {each[1].strip(): each[2].strip() for each in named if each}
    if len(by_name) < len(given):
        raise InputError("Each --policy must name its own treatment, as in 'rain=d + 1'.")
    return by_name


def basis(flags: SimpleNamespace) -> AbstractBasis | list[AbstractBasis] | Literal["auto"]:
    if re.fullmatch(r"[0-9]{1,9}(,[0-9]{1,9})+", flags.degree or "") and flags.spline is None:
        return [Polynomial(int(degree)) for degree in flags.degree.split(",")]
    if flags.degree == "auto" and flags.spline is None:
        return "auto"
    if flags.degree is not None and not _WHOLE.fullmatch(flags.degree):
        expected = "a whole number" + ", or auto" * (flags.spline is None)
        raise InputError(f"--degree must be {expected}, not {quoted(flags.degree)}.")
    if flags.spline is not None:
        return BSpline(flags.spline, degree=int(flags.degree or 3))
    return Polynomial(int(flags.degree or 1))


def factors(flags: SimpleNamespace, is_fred: bool) -> AbstractFactorSource:
    if flags.factors == "none":
        return PCA(0, constant=True)
    if flags.factors == "averages":
        return CrossSectionAverages(constant=flags.constant)
    if flags.factors == "observed":
        return Observed(constant=flags.constant)
    rules = rules_by_name(MAX_RANK if flags.max_rank is None else flags.max_rank)
    name = "growth-ratio" if flags.rank is None else flags.rank.lower().replace("_", "-")
    if name not in rules and not _WHOLE.fullmatch(name):
        raise InputError(f"--rank must be a whole number, {RULES}, not {quoted(flags.rank)}.")
    return PCA(
        rank=rules[name] if name in rules else int(name),
        standardize=is_fred if flags.standardize is None else flags.standardize,
        constant=flags.constant,
        **_given(flags, "max_iterations"),
    )


def selection(flags: SimpleNamespace) -> Lasso | None:
    return Lasso(flags.max_selected) if flags.lasso else None


def variance(flags: SimpleNamespace) -> AbstractVariance:
    shared = {"cross_correlated": flags.cross_correlated}
    if flags.variance == "bootstrap":
        if not 0 <= flags.seed < 2**64:
            raise InputError(f"--seed must be from 0 to 2**64 - 1, not {flags.seed}.")
        return Bootstrap(flags.seed, **_given(flags, "draws"), **shared)
    if flags.variance in KERNELS:
        try:
            bandwidth = float(flags.bandwidth)
        except (TypeError, ValueError):
            bandwidth = flags.bandwidth
        return HAC(flags.variance, bandwidth, **shared)
    return {"hc": HC, "ewc": EWC, "clustered": Clustered}[flags.variance](**shared)  # type: ignore[abstract]


def lags(given: list[str]) -> dict[str, list[int]]:
    """As in Python, a lone number n stands for the lags 1 to n."""
    by_role: dict[str, list[int]] = {}
    for text in given:
        role, _, wanted = text.rpartition("=")
        if not role.strip():
            raise InputError(f"--lag must be like y=3 or y=1,12, not {quoted(text)}.")
        if _WHOLE.fullmatch(wanted.strip()) and int(wanted):
            wanted = f"1-{wanted}"
        by_role.setdefault(role.strip(), []).extend(_whole_numbers("--lag", wanted))
    return by_role


def horizons(given: list[str] | None) -> list[int]:
    return _whole_numbers("--horizon", ",".join(given or ["0"]), least=-MAX_DATES)


def _whole_numbers(flag: str, text: str, least: int = 0) -> list[int]:
    """The numbers that "3", "0-12", "1,6-8" or "-3-12" stands for."""
    numbers: list[int] = []
    for part in text.split(","):
        ends = _RANGE.fullmatch(part)
        if not ends or not least <= int(ends[1]) <= int(ends[2] or ends[1]) <= MAX_DATES:
            raise InputError(
                f"{flag} takes whole numbers of dates, such as 4, 1-12 or 1,6,12, "
                f"not {quoted(part)}."
            )
        numbers.extend(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
    return numbers


def _given(flags: SimpleNamespace, name: str) -> dict[str, Any]:
    """The flag as a keyword if it was given. If not, the library's default holds."""
    return {} if getattr(flags, name) is None else {name: getattr(flags, name)}
