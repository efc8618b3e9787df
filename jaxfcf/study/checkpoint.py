"""The results of a running study, and the file that keeps them."""

import contextlib
import secrets
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import filelock

from jaxfcf import __version__
from jaxfcf.errors import InputError
from jaxfcf.study import growth, storage
from jaxfcf.study.engine.cluster import from_leader, heed_signals, is_leader
from jaxfcf.study.engine.signals import Terminated
from jaxfcf.study.growth import Piece
from jaxfcf.study.storage import Stored

_LEAST_INTERVAL = 1.0  # seconds between two saves
_LARGEST_SHARE = 0.05  # of the study's time that goes into saving


class Checkpoint:
    """Collects finished batches, and saves them to `path` if there is one."""

    def __init__(self, empty: Stored, path: Path | None) -> None:
        self.path = path
        self._stored = empty
        self._pending: dict[int, list[Piece]] = {}
        self._unsaved = False
        self._next_save = 0.0

    @contextlib.contextmanager
    def opened(self) -> Iterator[Stored | None]:
        """Give what the file holds, and save on the way out, whatever ends the study."""
        with contextlib.ExitStack() as stack:
            found = None
            if (path := self.path) and (
                content := from_leader(self._claim(path, stack) if is_leader() else b"")
            ):
                self._stored = found = storage.decode(content, path)
            try:
                yield found
                self.save()  # here, a signal that cuts it short leads to another attempt
            except KeyboardInterrupt:
                self.save()
                raise KeyboardInterrupt(
                    f"The study was interrupted. {self._how_to_resume()}"
                ) from None
            except Terminated:
                self.save()
                where = self._how_to_resume() if self.path and is_leader() else ""
                raise Terminated(f"The study was terminated. {where}".strip()) from None
            finally:
                self.save()

    def _claim(self, path: Path, stack: contextlib.ExitStack) -> bytes:
        lock = path.with_name(f".{path.name}.lock")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(lock, timeout=0))
        except filelock.Timeout as error:
            raise InputError(
                f"Another study is writing {path}. Wait for it, or choose another checkpoint. "
                f"If none is running, one that was killed left its lock behind: delete {lock}."
            ) from error
        except OSError as error:
            raise InputError(
                f"The checkpoint {path} cannot be written: {error.strerror}. Choose another path."
            ) from error
        # An empty file is damaged too, and must not look like no file.
        return (storage.read_bytes(path) or b"\0") if path.exists() else b""

    def adopt(self, stored: Stored) -> None:
        """Go on from these results. The file changes only when more are added."""
        self._stored = stored

    def refuse(self, difference: str) -> NoReturn:
        raise InputError(
            f"The checkpoint {self.path} is from another study: {difference}. It was left as it "
            "was. Choose another path, or read its results with load_study()."
        )

    def add(self, position: int, piece: Piece) -> None:
        """Append the next results of a design, and save if that is due."""
        self._pending.setdefault(position, []).append(piece)
        self._unsaved = True
        heed_signals()
        if time.monotonic() >= self._next_save:
            self.save()

    @property
    def stored(self) -> Stored:
        """Everything that has finished."""
        settings, cells = self._stored.settings, list(self._stored.cells)
        for position, pieces in self._pending.items():
            cells[position] = growth.extended(cells[position], settings, pieces)
        versions = (*self._stored.versions, *[__version__] * bool(self._pending))
        # One assignment, so that an interrupt cannot count a batch twice.
        self._stored, self._pending = Stored(settings, cells, tuple(dict.fromkeys(versions))), {}
        return self._stored

    def save(self) -> None:
        if self.path is None or not self._unsaved or not is_leader():
            return
        start = time.monotonic()
        try:
            storage.write(self.stored, self.path)
        except OSError as error:
            path, self.path = self.path, None
            raise InputError(
                f"The checkpoint {path} could not be written: {error.strerror}. What it held is "
                f"intact: make room, and run the study again to resume. {self._how_to_resume()}"
            ) from error
        self._unsaved = False
        now = time.monotonic()
        self._next_save = now + max(_LEAST_INTERVAL, (now - start) / _LARGEST_SHARE)

    def _how_to_resume(self) -> str:
        finished = sum(cell.count for cell in self.stored.cells)
        if not finished or not is_leader():
            return "This process has no finished replication to keep."
        if self.path is not None:
            return f"{finished:,} replications are in {self.path}. Run it again to resume."
        rescue = Path(tempfile.gettempdir()) / f"jaxfcf-study-{secrets.token_hex(4)}.npz"
        try:
            storage.write(self.stored, rescue)
        except OSError:
            return "There was no room elsewhere for the replications that were not yet saved."
        return (
            f"All {finished:,} finished replications are in {rescue}. "
            "Use that file as the checkpoint to resume."
        )
