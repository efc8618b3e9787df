"""The results of a study, as tables."""

import math
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxfcf.core import Sample
from jaxfcf.core.validation import require_choice, require_count, require_flag
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.study import layouts, measures, power, storage
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.measures import Outcomes
from jaxfcf.study.sampling import Sampler, as_given, sample_sum
from jaxfcf.study.storage import NO_RANK, SAMPLE_SUM, Cell, Stored, located

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Null = float | Mapping[str, float]
Names = str | Sequence[str]

_LABELS = ["estimator", "variance_method", "index"]
_ROW = ["design", "target", *_LABELS]
_MEASURES = ("bias", "mse", "radius", "coverage", "rejection")
_TAKEN = {
    *(*_ROW, "replication", "replications", "failed", *Outcomes._fields, *_MEASURES),
    *("variance", "band_coverage", "rank", "units_left_out", "status"),
    *("reference", "null_design", "adjusted_power"),
}


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


class Study:
    """What `simulate` found. It holds NumPy arrays, and returns pandas frames.

    Examples:
        >>> study = fcf.simulate(fcf.PaperDesign(units=6, periods=20), replications=50)
        >>> sample, truths = study.replay(7)
        >>> sample.y.shape
        (6, 20)
    """

    def __init__(
        self, stored: Stored, samplers: Sequence[Sampler] = (), machine: Machine | None = None
    ) -> None:
        self._stored, self._samplers, self._machine = stored, samplers, machine

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_machine": None}  # devices belong to a process

    def __repr__(self) -> str:
        counts = sorted({cell.count for cell in self._stored.cells})
        return (
            f"<Study: {len(self._stored.cells)} design(s), {' to '.join(map(str, counts))} "
            f"replications, seed {self.seed}. See summary().>"
        )

    @property
    def seed(self) -> int:
        return self._stored.settings["seed"]

    @property
    def level(self) -> float:
        """The confidence level of the intervals."""
        return self._stored.settings["level"]

    @property
    def versions(self) -> tuple[str, ...]:
        """Those of jaxfcf that computed the results. One before 0.3.0 is "unknown"."""
        return self._stored.versions

    def summary(self, null: Null = 0) -> pd.DataFrame:
        """A row for each design, target, estimator and variance, and each `index` of a vector.

        `bias`, `variance` and `mse` are those of estimate − truth; `radius` is half the interval's
        length; `rejection` is the share of intervals that exclude `null`, which is a number or a
        dict of them by target. Each `_mcse` is a Monte Carlo standard error. They cover
        `replications`, and leave out the `failed` ones, which have no estimate or no interval.
        `rank_k` is the share of all replications that chose k factors. In a grid, each parameter
        of the designs has a column.
        """
        ranks = np.unique(np.concatenate([c.arrays["rank"].ravel() for c in self._stored.cells]))
        nulls, frames = self._nulls(null), []
        for cell, target, outcomes in self._targets():
            count = outcomes.succeeded.sum(axis=0)
            columns = {"replications": count, "failed": cell.reach[..., None] - count}
            columns |= measures.summarised(outcomes, nulls[target])
            band = cell.arrays[f"band_covers:{target}"][..., None]
            if not np.isnan(band).all():
                columns |= measures.means({"band_coverage": band}, ~np.isnan(band))
            chosen = cell.arrays["rank"][:, :, None, None]
            for rank in ranks[ranks != NO_RANK]:
                columns[f"rank_{rank}"] = measures.mean(chosen == rank, chosen != NO_RANK)[0]
            frames.append(self._frame(cell, target, columns, count.shape))
        return pd.concat(frames, ignore_index=True)

    def compare(
        self, reference: str, null: Null = 0, *, estimators: Names | None = None
    ) -> pd.DataFrame:
        """Each other estimator, or each of `estimators`, less `reference`, on the same draws.

        The rows are those of `summary`, with `bias_difference`, `mse_difference`,
        `radius_difference`, `coverage_difference` and `rejection_difference`, each with its
        `_mcse`. They cover the `replications` in which both succeeded. An estimator with errors
        of its own is set beside the other under each variance.

        Examples:
            >>> design = fcf.PaperDesign(units=6, periods=20)
            >>> study = fcf.simulate(design, 50, estimators=["paper", "two_way"])
            >>> list(study.compare("paper")["estimator"])
            ['two_way']
        """
        labels = list(self._stored.settings["estimators"])
        require_choice("reference", reference, labels)
        others = [label for label in labels if label != reference]
        wanted = others if estimators is None else _listed(estimators)
        if not wanted:
            raise InputError(
                f"There is no other estimator to compare with {reference!r}. Give simulate() "
                "several, as estimators=."
            )
        for label in wanted:
            require_choice("Each of estimators", label, others)
        nulls, frames = self._nulls(null), []
        for cell, target, outcomes in self._targets():
            if target not in cell.skipped.get(reference, ()):
                found = measures.paired(outcomes, nulls[target], labels.index(reference))
                shape, own = found["replications"].shape, reference in self._own_variance
                rows = self._frame(cell, target, found, shape, once=own)
                frames.append(rows[rows["estimator"].isin(wanted)])
        rows = pd.concat(frames, ignore_index=True)
        rows.insert(rows.columns.get_loc("estimator") + 1, "reference", reference)
        _require_pairs(rows, reference, wanted)
        return rows

    def power(self, null: Null = 0, target: str | None = None) -> pd.DataFrame:
        """The power over a grid, as it is and with each method's size put right.

        A design's `null_design` is the one whose truth is `null`, and whose other parameters are
        the same. `size` is the rejection rate there. `adjusted_power` is the rejection rate once
        all intervals are stretched or shrunk so that the size is 1 − level. Its `_mcse` counts the
        noise in that factor. The default `target` is the overall effect.
        """
        target = self._one_target(target)
        value = self._nulls(null)[target]
        cells, frames = [cell for cell in self._stored.cells if target in cell.targets], []
        for cell, under_null in zip(cells, power.null_cells(cells, target, value), strict=True):
            columns = power.columns(cell, under_null, target, value, self.level)
            frames.append(self._frame(cell, target, columns, columns["replications"].shape))
        return pd.concat(frames, ignore_index=True)

    def to_frame(self) -> pd.DataFrame:
        """The rows of `summary`, for each replication.

        `status` is the `Status` code of the first unit that was left out, or 0.
        """
        frames = []
        for cell, target, outcomes in self._targets():
            fits = {
                n: cell.arrays[n][:, :, None, None] for n in ("rank", "units_left_out", "status")
            }
            columns = {**outcomes._asdict(), **fits, "failed": ~outcomes.succeeded}
            finished = np.arange(cell.count)[:, None, None, None] < cell.reach[..., None]
            shape = outcomes.conf_low.shape
            rows = self._frame(cell, target, columns, shape)
            frames.append(rows[np.broadcast_to(finished, shape).ravel()[rows.index]])
        rows = pd.concat(frames, ignore_index=True)
        return rows.assign(rank=rows["rank"].where(rows["rank"] != NO_RANK))

    def replay(self, replication: int, design: str | None = None) -> tuple[Sample, dict[str, Any]]:
        """The sample and the truths of one replication, as NumPy arrays.

        In a grid, `design` is the label that `summary` shows.
        """
        require_count("replication", replication, least=0)
        if not self._samplers:
            raise InputError(
                "A file holds results, not the design. To replay, call simulate() again with the "
                "design and this file as the checkpoint: it adds nothing to it."
            )
        labels = [cell.label for cell in self._stored.cells]
        if design not in labels and not (design is None and len(labels) == 1):
            raise InputError(f"design must be one of {labels}, not {design!r}.")
        if replication >= 2**32:
            raise InputError(f"replication must be below 2**32, not {replication}.")
        position = 0 if design is None else labels.index(design)
        with jax.enable_x64(True):
            machine = self._machine or Machine.of(None, None)
            sample, truths = self._samplers[position].replay(replication, machine)
        sums = self._stored.cells[position].arrays.get(SAMPLE_SUM, ())
        if replication < len(sums) and abs(sample_sum(sample) / sums[replication] - 1) > 1e-12:
            raise InputError(
                f"Replication {replication} cannot be replayed: the design calls back into Python, "
                "and that code now gives other data than the study used. Make it depend on its "
                "arguments alone."
            )
        return as_given(sample), truths

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load_study` reads, and that serves as a checkpoint."""
        try:
            storage.write(self._stored, located(path))
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}.") from error

    def plot(
        self, ax: "Axes | None" = None, *, by: Names | None = None, targets: Names | None = None
    ) -> Any:
        """The coverage of each row of `summary`, with its Monte Carlo error.

        `by` gives a panel to each value of a parameter, or of "target", "estimator" or
        "variance_method". By default the targets of a grid have one each.
        """
        from jaxfcf.report import plot_coverage  # matplotlib is slow to import

        figures = self._chosen(self.summary(), targets)
        designs = layouts.design_columns(figures, self._parameter_names())
        methods, topics = (
            layouts.method_columns(figures),
            layouts.varying(figures, ["target", "index"]),
        )
        if by is None:
            by = topics if designs and ax is None and topics == ["target"] else []
        panels = self._panels(figures, by)
        series = [name for name in methods if designs or name != "estimator"]
        rows = [name for name in (*designs, *methods, *topics) if name not in (*series, *panels)]
        series = [name for name in series if name not in panels]
        rows = rows or ["target" if "target" not in panels else "variance_method"]
        return plot_coverage(figures, self.level, ax, rows, series, panels)

    def plot_power(
        self,
        x: str | None = None,
        null: Null = 0,
        target: str | None = None,
        ax: "Axes | None" = None,
        *,
        by: Names | None = None,
        adjusted: bool = False,
    ) -> Any:
        """The rate at which `null` is rejected over a grid, for each estimator and variance.

        `x` is a parameter of the grid, or "truth" for the mean true value. By default it is the
        parameter that sets the truth, or else the truth. The default `target` is the overall
        effect. `by` gives panels, as in `plot`: by default to the grid's other parameters.
        `adjusted` shows the size-adjusted `power`.
        """
        from jaxfcf.report import plot_power

        require_flag("adjusted", adjusted)
        target = self._one_target(target)
        figures = self.power(null, target) if adjusted else self._chosen(self.summary(null), target)
        truths = {
            cell.label: measures.mean(outcomes.truth, np.isfinite(outcomes.truth))[0].ravel()
            for cell, name, outcomes in self._targets()
            if name == target
        }
        places = figures[["design", "index"]].itertuples(index=False)
        figures["truth"] = [truths[design][index] for design, index in places]
        x, others = layouts.power_axes(figures, self._parameter_names(), x)
        if by is None:
            by = [name for name in others if name != "index" and ax is None]
        panels = self._panels(figures, by)
        series = [name for name in layouts.method_columns(figures) + others if name not in panels]
        y = "adjusted_power" if adjusted else "rejection"
        return plot_power(figures, self.level, ax, x, y, series, panels)

    def table(
        self,
        columns: Names = _MEASURES,
        null: Null = 0,
        *,
        targets: Names | None = None,
        errors: bool = False,
        reference: str | None = None,
    ) -> pd.DataFrame:
        """A paper's table: the grid's parameters down the side, and the estimators across.

        `columns` are those of `summary`, "adjusted_power", or with a `reference` those of
        `compare`. `errors` adds their Monte Carlo errors. `failed` is added if any did. A study
        of one design has its estimators down the side.
        """
        require_flag("errors", errors)
        figures, columns = self._figures(columns, null, targets, reference)
        return layouts.wide_table(figures, self._parameter_names(), columns, errors)

    def to_latex(
        self,
        columns: Names = _MEASURES,
        null: Null = 0,
        digits: int = 3,
        *,
        targets: Names | None = None,
        errors: bool = False,
        reference: str | None = None,
    ) -> str:
        """The `table` as a tabular for LaTeX's booktabs package, with its errors in parentheses."""
        from jaxfcf.report import Text, study_table

        require_count("digits", digits, least=0)
        table = self.table(columns, null, targets=targets, errors=errors, reference=reference)
        figures = self._chosen(self.summary(), targets)
        note = layouts.table_note(figures, _listed(columns), self.level, self._nulls(null))
        note += "" if reference is None else f" Differences are from {reference}."
        note += " Monte Carlo standard errors are in parentheses." if errors else ""
        return Text(study_table(table, digits, errors, note))

    def _figures(
        self, columns: Names, null: Null, targets: Names | None, reference: str | None
    ) -> tuple[pd.DataFrame, list[str]]:
        """The summary's rows for these targets, with the columns that a table shows."""
        columns, figures = _listed(columns), self._chosen(self.summary(null), targets)
        if any(str(name).startswith("adjusted_power") for name in columns):
            powers = pd.concat([self.power(null, each) for each in figures["target"].unique()])
            figures = figures.merge(powers[[*_ROW, "adjusted_power", "adjusted_power_mcse"]])
        if reference is not None:
            pairs = self._chosen(self.compare(reference, null), figures["target"].unique())
            figures = layouts.with_pairs(figures, pairs, self._own_variance)
        elif any("_difference" in str(name) for name in columns):
            raise InputError("A difference needs the estimator that it is from, as reference=.")
        numbers = figures.select_dtypes("number")
        for column in columns or [""]:
            require_choice("A column", column, [*dict.fromkeys([*numbers, "adjusted_power"])])
        return figures, _listed(columns + ["failed"] * bool(figures["failed"].any()))

    def _chosen(self, figures: pd.DataFrame, targets: Names | None) -> pd.DataFrame:
        """The rows of these targets, in their order."""
        wanted = self._target_names if targets is None else _listed(targets)
        for target in wanted or [""]:
            require_choice("A target", target, self._target_names)
        return pd.concat([figures[figures["target"] == each] for each in wanted], ignore_index=True)

    def _panels(self, figures: pd.DataFrame, by: Names) -> list[str]:
        for name in _listed(by):
            require_choice("by", name, [*self._parameter_names(), *_ROW])
        return layouts.varying(figures, _listed(by))

    @property
    def _target_names(self) -> list[str]:
        return sorted({target for cell in self._stored.cells for target in cell.targets})

    @property
    def _own_variance(self) -> list[str]:
        return self._stored.settings.get("own_variance", [])

    def _one_target(self, target: str | None) -> str:
        if target is None:
            return "overall" if "overall" in self._target_names else self._target_names[0]
        require_choice("target", target, self._target_names)
        return target

    def _nulls(self, null: Null) -> dict[str, float]:
        targets = self._target_names
        given = dict(null) if isinstance(null, Mapping) else dict.fromkeys(targets, null)
        for target, value in given.items():
            plain = value.item() if getattr(value, "shape", None) == () else value  # type: ignore[attr-defined]
            if target not in targets or not (
                isinstance(plain, numbers.Real) and math.isfinite(plain)
            ):
                raise InputError(
                    f"null must be a finite number, or a dict of them for targets among {targets}, "
                    f"not {null!r}."
                )
        return {target: float(given.get(target, 0)) for target in targets}

    def _parameters(self, cell: Cell) -> dict[str, Any]:
        """A design's columns in a grid. One whose name is taken gets the prefix `design_`."""
        if len(self._stored.cells) == 1:
            return {}
        return {
            f"design_{name}" if name.removesuffix("_mcse") in _TAKEN else name: value
            for name, value in cell.parameters.items()
        }

    def _parameter_names(self) -> list[str]:
        """Those that vary in the grid."""
        table = pd.DataFrame([self._parameters(cell) for cell in self._stored.cells])
        return [name for name in table if table[name].nunique(dropna=False) > 1]

    def _targets(self) -> Iterator[tuple[Cell, str, Outcomes]]:
        for cell in self._stored.cells:
            yield from ((cell, target, Outcomes.of(cell, target)) for target in cell.targets)

    def _frame(
        self,
        cell: Cell,
        target: str,
        columns: measures.Columns,
        shape: tuple[int, ...],
        once: bool = True,
    ) -> pd.DataFrame:
        """The columns as labelled rows. With `once`, errors of an estimator's own have one row."""
        settings = self._stored.settings
        levels = [list(settings["estimators"]), list(settings["variances"]), range(shape[-1])]
        names = _LABELS
        if len(shape) > len(names):
            levels, names = [range(shape[0]), *levels], ["replication", *names]
        rows = pd.MultiIndex.from_product(levels, names=names).to_frame(index=False)
        rows.insert(0, "design", cell.label)
        rows.insert(1, "target", target)
        rows = rows.assign(**{n: np.broadcast_to(v, shape).ravel() for n, v in columns.items()})
        for place, (name, value) in enumerate(self._parameters(cell).items(), 1):
            rows.insert(place, name, value)
        # An estimator that is a function has one variance, its own, and may skip a target.
        own = rows["estimator"].isin(self._own_variance) & once
        repeated = own & (rows["variance_method"] != next(iter(settings["variances"])))
        rows.loc[own, "variance_method"] = "own"
        skipping = [label for label, targets in cell.skipped.items() if target in targets]
        return rows[~repeated & ~rows["estimator"].isin(skipping)]


def _require_pairs(rows: pd.DataFrame, reference: str, others: Sequence[str]) -> None:
    common = rows["replications"] > 0
    for label in others:
        if not (common & (rows["estimator"] == label)).any():
            raise InputError(
                f"{label!r} and {reference!r} have no replication in common: they estimate "
                "different targets, or in each one of them failed or has not run. summary() counts "
                "the failures, and compare(estimators=...) leaves an estimator out."
            )
    for design, label in rows[~common][["design", "estimator"]].drop_duplicates().to_numpy():
        warn(f"{design}: {label!r} and {reference!r} have rows with no replication in common.")


def load_study(path: str | os.PathLike[str]) -> Study:
    """The results in a checkpoint or a saved study, finished or not.

    Examples:
        >>> fcf.load_study("study.npz").summary()  # doctest: +SKIP
    """
    return Study(storage.decode(storage.read_bytes(located(path)), located(path)))
