"""The interface of methods that choose each unit's controls."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.regressors import Regressors


class Selected(NamedTuple):
    """A fixed number of slots per unit. Each holds a different control, in use where `active`."""

    index: Int[Array, "units slots"]  # type: ignore[assignment]
    active: Bool[Array, "units slots"]
    overflow: Bool[Array, " units"]  # the slots, or the solver's steps, did not suffice


class AbstractSelection(eqx.Module):
    """A method that chooses, for each unit, the controls of its regression."""

    @abc.abstractmethod
    def select(
        self,
        regressors: Regressors,
        instruments: Regressors | None,
        outcome: Float[Array, "units periods"],
        observed: Bool[Array, "units periods"],
    ) -> Selected:
        """Choose among `regressors.controls`. No gradient flows through the choice."""


def with_selected(design: Design, selection: AbstractSelection) -> tuple[Design, Selected]:
    """The design with only the chosen controls, each in its slot."""
    columns = jax.lax.stop_gradient((design.regressors, design.instruments, design.outcome))
    selected, controls = selection.select(*columns, design.observed), design.regressors.controls
    assert controls is not None
    chosen = jnp.take_along_axis(controls, selected.index.T[:, :, None], axis=0)
    chosen = jnp.where(selected.active.T[:, :, None], chosen, 0)
    return design.with_columns(controls=chosen, control_count=len(chosen)), selected
