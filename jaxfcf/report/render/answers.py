"""What a renderer may ask of a result."""

from collections.abc import Callable
from typing import Protocol

import pandas as pd

from jaxfcf.arrays import Fit
from jaxfcf.core import AbstractVariance
from jaxfcf.panel import Panel

Question = Callable[..., pd.DataFrame]


class Answers(Protocol):
    """`Result` documents these."""

    _panel: Panel
    fits: dict[int, Fit]
    variance: AbstractVariance
    level: float
    specification: dict[str, str]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def fit(self) -> Fit: ...
    @property
    def horizon(self) -> int: ...
    @property
    def treatments(self) -> tuple[str, ...]: ...
    @property
    def has_placebo(self) -> bool: ...
    @property
    def rank(self) -> int: ...
    @property
    def units_used(self) -> int: ...
    @property
    def left_out(self) -> pd.DataFrame: ...
    @property
    def ame(self) -> Question: ...
    @property
    def curve(self) -> Question: ...
    @property
    def spread(self) -> Question: ...
    @property
    def effect_curve(self) -> Question: ...
    @property
    def coefficients(self) -> Question: ...
    @property
    def _about(self) -> "Callable[[int], Answers]": ...
    @property
    def robustness(self) -> Question: ...

    @property
    def baselines(self) -> Question: ...
    @property
    def placebo(self) -> Question: ...
    @property
    def first_stage(self) -> Question: ...
