"""Writing files so that all of them change, or none."""

import contextlib
import os
import secrets
import shutil
import time
from collections.abc import Mapping
from pathlib import Path

# On Windows a file cannot be replaced while a virus scanner or a backup has it open.
_WAITS = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0)  # seconds between attempts


def write_whole(contents: Mapping[Path, bytes | None]) -> None:
    """Give each file its content, or remove it if that is None. The folders must exist.

    Raises:
        OSError: After putting back what the files held before.
    """
    tag = secrets.token_hex(4)
    drafts = {path: path.with_name(f".{path.name}.{tag}.part") for path in contents}
    copies: dict[Path, Path] = {}
    changed: list[Path] = []
    try:
        for path, content in contents.items():
            if content is not None:
                _write(drafts[path], content)
            if len(contents) > 1 and path.exists():
                copies[path] = path.with_name(f".{path.name}.{tag}.old")
                shutil.copy2(path, copies[path])
        for path, content in contents.items():
            _put(None if content is None else drafts[path], path)
            changed.append(path)
    except BaseException as error:
        for path in changed if len(contents) > 1 else ():
            try:
                _put(copies.get(path), path)
            except OSError:
                kept = f"; what it held is in {copies.pop(path).name}" if path in copies else ""
                error.add_note(f"{path.name} is new, and could not be put back{kept}.")
        raise
    finally:
        for leftover in (*drafts.values(), *copies.values()):
            with contextlib.suppress(OSError):
                leftover.unlink()


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def _put(source: Path | None, path: Path) -> None:
    """Move `source` to `path`, or with no source remove `path`."""
    for wait in (*_WAITS, None):
        try:
            return path.unlink(missing_ok=True) if source is None else os.replace(source, path)
        except PermissionError:
            if wait is None:
                raise
            time.sleep(wait)
