"""The programs of a grid, which are compiled in the background before their turn."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jaxfcf.study.contest import Contest
from jaxfcf.study.engine.cluster import is_terminating
from jaxfcf.study.engine.settings import study_settings
from jaxfcf.study.growth import Part
from jaxfcf.study.request import Request
from jaxfcf.study.sampling import Design

_AHEAD = 16  # programs that wait for their turn; a process has room for only so much compiled code


class Workshop:
    """This thread traces, or runs what is ready, while two others compile."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.whole = Part(tuple(request.estimators), tuple(request.variances))
        self.grid: list[Contest] = []
        self._pool = ThreadPoolExecutor(2)
        self._orders: dict[tuple[int, Part], Contest] = {}
        self._waiting: list[Contest] = []
        self._steps: dict[Contest, list[Future]] = {}
        self._running: Contest | None = None

    @contextlib.contextmanager
    def opened(self) -> Iterator["Workshop"]:
        try:
            yield self
        finally:
            self._pool.shutdown(wait=not is_terminating(), cancel_futures=True)

    def _submit(self, action: Callable[..., Any], *arguments: Any) -> Future:
        return self._pool.submit(study_settings()(action), *arguments)

    def add(self, label: str, design: Design, needed: bool) -> None:
        """Trace the next design, which finds its faults. Compile it if all of it is `needed`."""
        self.grid.append(contest := Contest(label, design, self.request))
        if needed and len(self.grid) == 1:
            # The design has its turn in Python. A program then compiles while the next is traced.
            drawing = contest.drawing
            job = self._submit(drawing.prepare, self.request.machine.devices[0])
            job.add_done_callback(lambda _: drawing.lowered.set())
            drawing.lowered.wait()
            contest.enter(self._tuner(contest))
        else:
            contest.enter()
        if needed:
            self.order(len(self.grid) - 1, self.whole)

    def applies(self, position: int, part: Part) -> bool:
        """Whether there is anything to run for this part of a design."""
        return bool(set(part.estimators) - self.grid[position].inapplicable.keys())

    def order(self, position: int, part: Part) -> None:
        """Have a part of a design compiled before its turn."""
        if (position, part) in self._orders or not self.applies(position, part):
            return
        contest, request = self.grid[position], self.request
        if part != self.whole:
            request = dataclasses.replace(
                request,
                estimators={label: request.estimators[label] for label in part.estimators},
                variances={label: request.variances[label] for label in part.variances},
            )
            contest = Contest(contest.label, contest.design, request)
            contest.enter()
        self._orders[position, part] = contest
        self._waiting.append(contest)
        self._start_next()

    def _tuner(self, contest: Contest) -> Callable[[Any], None]:
        """A function that has an entrant tuned. The pilot's samples go when the last one is."""
        steps, pilot = self._steps.setdefault(contest, []), self._submit(contest.pilot)
        return lambda entrant: steps.append(self._submit(lambda: entrant.tune(pilot.result())))

    def _start(self, contest: Contest) -> list[Future]:
        if contest not in self._steps:
            tune = self._tuner(contest)
            for entrant in contest.entrants.values():
                tune(entrant)
        return self._steps[contest]

    def _start_next(self) -> None:
        programs = 0
        for contest in self._waiting:
            if programs < _AHEAD:
                programs += 1 + len(self._start(contest))

    def ready(self, position: int, part: Part) -> Contest:
        """A part that `applies`, once it is compiled. That ends the turn of the one before."""
        self.order(position, part)
        contest = self._orders[position, part]
        if self._running is not None and self._running is not contest:
            self._running.release()
        self._running, steps = contest, self._start(contest)
        self._waiting = [each for each in self._waiting if each is not contest]
        self._start_next()
        for step in steps:
            step.result()
        return contest
