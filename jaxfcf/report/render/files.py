"""Writing files: whole or not at all, and with labels that stay text."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.saving import write_whole

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    frame = frame.copy()
    for name in frame.columns[[dtype.kind in "OU" for dtype in frame.dtypes]]:
        frame[name] = frame[name].map(inert)
    return frame.rename(columns=inert).to_csv(index=False, lineterminator="\n").encode()


def require_writable(folder: Path) -> None:
    """Refuse a place for output before the work is done, and without making anything."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir():
        raise InputError(
            f"{existing} is a file, not a folder. Choose another place for the output."
        )
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing} cannot be written to. Choose another place for the output.")


def write_files(
    folder: Path, contents: Mapping[str, bytes], outdated: Iterable[str] = ()
) -> list[Path]:
    """Write these files and remove the `outdated` ones, or else leave the folder as it was."""
    require_writable(folder)
    files = {folder / name: content for name, content in contents.items()}
    if taken := next((path for path in files if path.is_dir()), None):
        raise InputError(f"{taken} is a folder, so a file cannot take that name. Move it.")
    stale = [folder / name for name in outdated if (folder / name).is_file()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_whole({**dict.fromkeys(stale), **files})
    except OSError as error:
        state = " ".join(getattr(error, "__notes__", ["No file was changed."]))
        raise InputError(
            f"The output cannot be written to {folder}: {error.strerror}. {state} Free some "
            "space, close its files in other programs, or choose another place."
        ) from error
    return list(files)
