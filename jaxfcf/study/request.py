"""The settings of `simulate` that all designs share, checked."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxfcf.arrays import BASELINES, Baseline, Estimator
from jaxfcf.core import EWC, AbstractVariance
from jaxfcf.core.validation import require_choice, require_count, require_instance, require_level
from jaxfcf.errors import InputError
from jaxfcf.study.answers import OwnEstimator, Target
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.generators import GENERATORS
from jaxfcf.study.sampling import Design

Contender: TypeAlias = Estimator | OwnEstimator | str
Contenders: TypeAlias = Mapping[str, Contender] | Sequence[str]

_AUGMENTS = {"paper": False, "augmented": True}


def own_estimator(design: Design) -> Estimator:
    """What a design is fitted with, unless the study says otherwise."""
    estimator = getattr(design, "estimator", Estimator())
    require_instance("A design's estimator", estimator, Estimator, "Estimator(Polynomial(2))")
    return estimator


def _named(name: str, settings: Any, example: str) -> dict[str, Any]:
    if (
        not isinstance(settings, Mapping)
        or not settings
        or not all(isinstance(label, str) for label in settings)
    ):
        raise InputError(f'{name} must be a dict by name, such as {{"mine": {example}}}.')
    return dict(settings)


def _checked_contenders(estimators: Contenders) -> dict[str, Contender]:
    if isinstance(estimators, list | tuple) and all(isinstance(e, str) for e in estimators):
        estimators = {name: name for name in estimators}
    named = _named("estimators", estimators, "Estimator(Polynomial(2))")
    for label, each in named.items():
        if isinstance(each, str):
            require_choice(f"estimators[{label!r}]", each, (*BASELINES, *_AUGMENTS))
        elif isinstance(each, type) or not (isinstance(each, Estimator) or callable(each)):
            raise InputError(
                f"estimators[{label!r}] must be a setting such as Estimator(Polynomial(2)), a "
                f"baseline's name, or a function from a Sample to an Estimate, not {each!r}."
            )
    return named


@dataclasses.dataclass(frozen=True)
class Request:
    """`simulate` documents these. An estimator that is None is each design's own."""

    seed: int
    variances: dict[str, AbstractVariance]
    estimators: Mapping[str, Contender | None]
    targets: dict[str, Target]
    level: float
    dtype: str
    generator: str | None
    machine: Machine

    @classmethod
    def checked(
        cls,
        seed: int = 0,
        variances: Mapping[str, AbstractVariance] | None = None,
        estimators: Contenders | None = None,
        targets: Mapping[str, Target] | None = None,
        level: float = 0.95,
        dtype: str = "float64",
        generator: str | None = None,
        batch_size: int | None = None,
        device: str | Sequence[jax.Device] | None = None,
    ) -> "Request":
        require_count("seed", seed, least=0)
        if seed >= 2**64:
            raise InputError(f"seed must be below 2**64, not {seed}.")
        require_level(level)
        require_choice("dtype", dtype, ("float64", "float32"))
        require_choice("generator", generator, (None, *GENERATORS))
        variances = {"ewc": EWC()} if variances is None else _named("variances", variances, "EWC()")
        for label, variance in variances.items():
            require_instance(f"variances[{label!r}]", variance, AbstractVariance, "EWC()")
        example = "lambda fit, variance: fit.ame()"
        return cls(
            int(seed),
            dict(variances),
            {"default": None} if estimators is None else _checked_contenders(estimators),
            {} if targets is None else _named("targets", targets, example),
            float(level),
            dtype,
            generator,
            Machine.of(device, batch_size),
        )

    @property
    def variance_arrays(self) -> tuple[AbstractVariance, ...]:
        """The variances with their numbers as arrays, so that new ones need no new compilation."""
        return jax.tree.map(
            lambda leaf: np.float64(leaf) if isinstance(leaf, float) else leaf,
            tuple(self.variances.values()),
        )

    def is_baseline(self, label: str) -> bool:
        each = self.estimators[label]
        return isinstance(each, Baseline) or (isinstance(each, str) and each in BASELINES)

    def has_own_variance(self, label: str) -> bool:
        return self.is_baseline(label) or callable(self.estimators[label])

    def contenders(self, design: Design) -> dict[str, Estimator | OwnEstimator]:
        """The estimators for this design. One given by name takes the design's own settings."""

        def resolved(each: Contender | None) -> Estimator | OwnEstimator:
            if each is None:
                return own_estimator(design)
            if not isinstance(each, str):
                return each
            if each in _AUGMENTS:
                return dataclasses.replace(own_estimator(design), augment=_AUGMENTS[each])
            return Baseline(each, own_estimator(design).basis)

        return {label: resolved(each) for label, each in self.estimators.items()}
