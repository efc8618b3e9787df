"""Which of a call's designs a checkpoint already holds."""

from collections.abc import Iterable

from jaxfcf.study import growth, identity
from jaxfcf.study.growth import Part
from jaxfcf.study.storage import Cell, Stored
from jaxfcf.study.workshop import Workshop

_CHECKED = 20  # stored replications that are computed again before a study is resumed


class Mismatch(Exception):
    """The file is from another study. The message says how they differ."""


class Matching:
    """A design is known by what it computes, since its label and its place may have changed."""

    def __init__(self, found: Stored, asked: Stored, workshop: Workshop) -> None:
        self._found, self._asked, self._workshop = found, asked, workshop

    def matches(self) -> dict[int, int]:
        """From a design's position in the call to its position in the file.

        Either may have designs that the other lacks. If both do, a design has changed.
        """
        if unlike := identity.request_differences(self._found.settings, self._asked.settings):
            raise Mismatch("; ".join(unlike[:4]))
        cells, everyone = self._found.cells, range(len(self._asked.cells))
        for cell in cells:
            unlike, position = self._candidates(cell, everyone)[0]
            for part in () if unlike else self._held(cell):
                self._workshop.order(position, part)

        matches: dict[int, int] = {}
        spare = len(cells) - len(everyone)
        for place in sorted(range(len(cells)), key=lambda place: not cells[place].count):
            reasons = []
            for unlike, position in self._candidates(cells[place], everyone - matches.keys()):
                if not (unlike := unlike or self._disagreements(cells[place], position)):
                    matches[position] = place
                    break
                reasons.append(unlike)
            else:
                if (spare := spare - 1) < 0:
                    raise Mismatch("; ".join(reasons[0][:4]))
        return matches

    def _name(self, position: int) -> str:
        return "design" if len(self._asked.cells) == 1 else f"design {position + 1}"

    def _candidates(self, cell: Cell, positions: Iterable[int]) -> list[tuple[list[str], int]]:
        """How each of these designs is described otherwise than the cell, the likeliest first."""
        ranked = []
        for position in positions:
            other = self._asked.cells[position]
            settings = (self._found.settings, self._asked.settings)
            unlike = identity.cell_differences(self._name(position), cell, other, *settings)
            moved = any(other.parameters.get(k, v) != v for k, v in cell.parameters.items())
            ranked.append((len(unlike), moved, other.label != cell.label, position, unlike))
        return [(unlike, position) for *_, position, unlike in sorted(ranked)]

    def _held(self, cell: Cell) -> list[Part]:
        """The parts of the call that have results in the cell."""
        whole = self._workshop.whole
        return growth.parts_where(
            growth.rearranged(cell, self._found.settings, whole).reach > 0, whole
        )

    def _disagreements(self, cell: Cell, position: int) -> list[str]:
        """Trace and run the parts that the cell holds, as they were run for it."""
        for part in self._held(cell):
            if not self._workshop.applies(position, part):
                continue
            contest = self._workshop.ready(position, part)
            described = identity.describe_contest(contest)
            if unlike := identity.design_differences(self._name(position), cell.design, described):
                return unlike
            stored = growth.rearranged(cell, self._found.settings, part)
            count = min(int(stored.reach.min()), _CHECKED)
            again = contest.run(contest.request.machine.devices[0], 0, count)
            dtype = self._found.settings["dtype"]
            if difference := identity.first_disagreement(stored, again, part.estimators, dtype):
                return [difference]
        return []
