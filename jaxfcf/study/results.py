"""The results of a study, as tables."""

import math
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxfcf.checks import CENTRING_TRAP
from jaxfcf.core import Sample, Status
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError
from jaxfcf.study import layouts, storage
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.sampling import Sampler, as_given, sample_sum
from jaxfcf.study.storage import NO_RANK, SAMPLE_SUM, Cell, Stored, located

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Draws = Float[np.ndarray, "replications *rows"]

Null = float | Mapping[str, float]

_LABELS = ["estimator", "variance_method", "index"]
_PER_VARIANCE = ("std_error", "df", "conf_low", "conf_high")
_TAKEN = {
    *("design", "target", *_LABELS, "replication", "replications", "failed", "truth", "estimate"),
    *("bias", "variance", "mse", "radius", "coverage", "rejection", "band_coverage"),
    *(*_PER_VARIANCE, "rank", "units_left_out", "status"),
}


def _mean(
    draws: Draws, used: Bool[np.ndarray, "replications *rows"]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the replications in use, and its Monte Carlo standard error."""
    count = used.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(used, draws, 0).sum(axis=0) / count
        squares = np.where(used, (draws - mean) ** 2, 0).sum(axis=0)
        return mean, np.sqrt(squares / (count * (count - 1)))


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
        for cell, target, draws in self._targets():
            truth, low, high = draws["truth"], draws["conf_low"], draws["conf_high"]
            used = self._succeeded(draws)
            count = used.sum(axis=0)
            error = np.where(used, draws["estimate"], 0) - np.where(used, truth, 0)
            centred = error - _mean(error, used)[0]
            measures = {
                "bias": error,
                "variance": centred**2 * count / np.where(count > 1, count - 1, np.nan),
                "mse": error**2,
                "radius": np.where(used, high, 0) / 2 - np.where(used, low, 0) / 2,
                "coverage": (low <= truth) & (truth <= high),
                "rejection": (nulls[target] < low) | (high < nulls[target]),
            }
            columns = {"replications": count, "failed": cell.count - count}
            for name, values in measures.items():
                columns[name], columns[f"{name}_mcse"] = _mean(values, used)
            band = cell.arrays[f"band_covers:{target}"][..., None]
            if not np.isnan(band).all():
                columns["band_coverage"], columns["band_coverage_mcse"] = _mean(
                    band, ~np.isnan(band)
                )
            chosen = cell.arrays["rank"][:, :, None, None]
            for rank in ranks[ranks != NO_RANK]:
                columns[f"rank_{rank}"] = _mean(chosen == rank, chosen != NO_RANK)[0]
            frames.append(self._frame(cell, target, columns, count.shape))
        return pd.concat(frames, ignore_index=True)

    def to_frame(self) -> pd.DataFrame:
        """The rows of `summary`, for each replication.

        `status` is the `Status` code of the first unit that was left out, or 0.
        """
        frames = []
        for cell, target, draws in self._targets():
            fits = {
                n: cell.arrays[n][:, :, None, None] for n in ("rank", "units_left_out", "status")
            }
            if (fits["rank"] == NO_RANK).any():
                fits["rank"] = np.where(fits["rank"] == NO_RANK, np.nan, fits["rank"])
            columns = {**draws, **fits, "failed": ~self._succeeded(draws)}
            frames.append(self._frame(cell, target, columns, draws["conf_low"].shape))
        return pd.concat(frames, ignore_index=True)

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

    def plot(self, ax: "Axes | None" = None) -> Any:
        """The coverage of each row of `summary`, with its Monte Carlo error."""
        from jaxfcf.report import plot_coverage  # matplotlib is slow to import

        return plot_coverage(self.summary(), self.level, ax)

    def plot_power(
        self,
        x: str | None = None,
        null: Null = 0,
        target: str | None = None,
        ax: "Axes | None" = None,
    ) -> Any:
        """The rate at which `null` is rejected over a grid, for each estimator and variance.

        `x` is a parameter of the grid, or "truth" for the mean true value. By default it is the one
        parameter that varies, or else the truth. The default `target` is the overall effect.
        """
        from jaxfcf.report import plot_power

        summary, varying = self.summary(null), self._varying_parameters()
        truths = {
            (cell.label, name): _mean(draws["truth"], np.isfinite(draws["truth"]))[0].ravel()
            for cell, name, draws in self._targets()
        }
        places = summary[["design", "target", "index"]].itertuples(index=False)
        summary["truth"] = [truths[design, name][index] for design, name, index in places]
        return plot_power(*layouts.power_curves(summary, varying, x, target), self.level, ax)

    def to_latex(
        self,
        columns: Sequence[str] = ("bias", "mse", "radius", "coverage", "rejection"),
        null: Null = 0,
        digits: int = 3,
    ) -> str:
        """These columns of `summary` as a tabular for LaTeX's booktabs package."""
        from jaxfcf.report import Text, latex_table

        summary, varying = self.summary(null), self._varying_parameters()
        table = layouts.paper_table(summary, varying, columns, digits, self.level, null)
        return Text(latex_table(*table))

    def _nulls(self, null: Null) -> dict[str, float]:
        targets = sorted({target for cell in self._stored.cells for target in cell.targets})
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

    def _varying_parameters(self) -> list[str]:
        table = pd.DataFrame([self._parameters(cell) for cell in self._stored.cells])
        return [name for name in table if table[name].nunique(dropna=False) > 1]

    def _targets(self) -> Iterator[tuple[Cell, str, dict[str, Draws]]]:
        """Each target's arrays, with the axes (replication, estimator, variance, index)."""
        for cell in self._stored.cells:
            for target in cell.targets:
                draws = {
                    "truth": cell.arrays[f"truth:{target}"][:, None, None],
                    "estimate": cell.arrays[f"estimate:{target}"][:, :, None],
                }
                yield cell, target, draws | {n: cell.arrays[f"{n}:{target}"] for n in _PER_VARIANCE}

    @staticmethod
    def _succeeded(draws: dict[str, Draws]) -> Bool[np.ndarray, "replications *rows"]:
        finite = np.isfinite(draws["conf_low"]) & np.isfinite(draws["conf_high"])
        return finite & np.isfinite(draws["estimate"]) & np.isfinite(draws["truth"])

    def _frame(
        self, cell: Cell, target: str, columns: dict[str, np.ndarray], shape: tuple[int, ...]
    ) -> pd.DataFrame:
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
        own = rows["estimator"].isin(settings.get("own_variance", ()))
        repeated = own & (rows["variance_method"] != next(iter(settings["variances"])))
        rows.loc[own, "variance_method"] = "own"
        skipping = [label for label, targets in cell.skipped.items() if target in targets]
        return rows[~repeated & ~rows["estimator"].isin(skipping)]

    def _failures(self, cell: Cell) -> Iterator[str]:
        labels = list(self._stored.settings["estimators"])
        failed = np.zeros((cell.count, len(labels)), bool)
        for same, target, draws in self._targets():
            if same is cell:
                asked = [
                    label not in cell.inapplicable and target not in cell.skipped.get(label, ())
                    for label in labels
                ]
                failed |= ~self._succeeded(draws).all(axis=(2, 3)) & np.array([asked])
        for label, own in zip(labels, failed.T, strict=True):
            if own.any():
                whose = "" if labels == ["default"] else f" from {label!r}"
                yield (
                    f"{cell.label}: {own.sum():,} of {cell.count:,} replications lack an estimate "
                    f"or an interval{whose}, first number {np.argmax(own)}. summary() counts them "
                    "as failed, and replay() shows their data."
                )

    def _concerns(self) -> Iterator[str]:
        """What the user must be told about this study."""
        for cell in self._stored.cells:
            yield from self._failures(cell)
            if (status := cell.arrays["status"]).any():
                yield (
                    f"{cell.label}: {status.any(axis=1).sum():,} of {cell.count:,} replications "
                    "left out a unit, most often because "
                    f"{Status(int(np.bincount(status[status > 0]).argmax())).reason}."
                )
            if cell.arrays["centred"].mean(axis=0).max(initial=0) > 0.5:
                yield f"{cell.label}: {CENTRING_TRAP}"
            if unfinished := np.sum(~cell.arrays["converged"].all(axis=1)):
                yield (
                    f"{cell.label}: filling x by EM did not converge in {unfinished:,} "
                    "replications. Raise max_iterations."
                )


def load_study(path: str | os.PathLike[str]) -> Study:
    """The results in a checkpoint or a saved study, finished or not.

    Examples:
        >>> fcf.load_study("study.npz").summary()  # doctest: +SKIP
    """
    return Study(storage.decode(storage.read_bytes(located(path)), located(path)))
