"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from jaxfcf.core import AbstractVariance
from jaxfcf.errors import InputError
from jaxfcf.report.render.markup import Text
from jaxfcf.report.render.side_by_side import Rows, side_by_side
from jaxfcf.report.result import By, Options, Result


def compare(
    results: Mapping[str, Result] | Sequence[Result],
    *,
    format: Literal["text", "markdown", "latex"] = "text",
    variances: Mapping[str, AbstractVariance] | None = None,
    digits: int = 3,
    baselines: bool = False,
    by: By = None,
    controls: bool | str | Sequence[str] = False,
    **options: Unpack[Options],
) -> Text:
    """A table with a column for each fit: its average marginal effects, and its model.

    Args:
        results: The fits, in a list or in a dict by the titles of their columns.
        format: "latex" gives a tabular that needs the booktabs package.
        variances: Show a standard error and an interval for each of these, by name, in place of
            each fit's own variance.
        digits: The number of decimals.
        baselines: Add a row for each estimator of `Result.baselines`, on each fit's own cells.
        by: Show the effect in each of these groups, in place of the overall one.
        controls: Add a row for each control's coefficient, or for those named.
        options: Those of `Result.ame`. `treatment` picks rows, and `contrast` and `band` add some.

    Examples:
        >>> "CCE pooled" in fcf.compare({"Mine": result}, baselines=True)
        True
    """
    rows = Rows(by, controls, baselines, variances, digits)
    return side_by_side(_titled(results), format, options, rows)


def _titled(results: Any) -> Mapping[str, Result]:
    if isinstance(results, Result):
        results = [results]
    if isinstance(results, list | tuple):
        results = {f"({place})": result for place, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or {type(r) for r in results.values()} != {Result}:
        raise InputError("compare takes a list or a dict of at least one result of estimate().")
    return results
