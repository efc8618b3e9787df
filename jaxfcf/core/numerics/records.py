"""The base of the pytrees that pass between the steps of a fit."""

import equinox as eqx


class Record(eqx.Module):
    """A module whose methods are not pytrees themselves.

    Equinox makes them so by running Python at each use of an attribute, which would take a sixth of
    a small fit's time.
    """

    __getattribute__ = object.__getattribute__
