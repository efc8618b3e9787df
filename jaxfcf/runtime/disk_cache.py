"""Compiled programs kept on disk, in a folder that nobody else can write to."""

import os
import stat
from pathlib import Path

import jax
import platformdirs

from jaxfcf.errors import InputError
from jaxfcf.runtime.unstable import fell_back, lookup

VARIABLE = "JAXFCF_CACHE"
MOST_BYTES = 500_000_000


def use_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that the next process need not compile them.

    Args:
        folder: By default the one that the variable JAXFCF_CACHE names, or else the user's cache
            folder. What is in it gets executed, so one that others can write to is refused.

    Returns:
        The folder, or None if JAXFCF_CACHE is "off".

    Examples:
        >>> fcf.use_compilation_cache()  # doctest: +SKIP
    """
    if folder is None:
        folder = os.environ.get(VARIABLE, str(platformdirs.user_cache_path("jaxfcf")))
        if folder.lower() in ("", "0", "off"):
            return None
    path = Path(os.path.realpath(os.path.expanduser(folder)))
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        exposed = [each for each in (path, *path.parents) if _is_exposed(each, each != path)]
    except OSError as error:
        raise InputError(f"{path} cannot be a cache: {error.strerror}. Choose another.") from error
    if exposed or not os.access(path, os.W_OK | os.X_OK):
        cause = f"other users can write to {exposed[0]}" if exposed else "you cannot write to it"
        raise InputError(f"{path} cannot be a cache: {cause}. Choose a folder that is yours alone.")
    try:
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_compilation_cache_dir", str(path))
        # JAX reads these settings at its first compilation.
        lookup("jax.experimental.compilation_cache.compilation_cache.reset_cache")()
    except (AttributeError, LookupError) as error:
        fell_back("keeping compiled programs on disk", error)
    return path


def _is_exposed(folder: Path, above: bool) -> bool:
    """Whether another user could put a file in the cache, or swap the cache for their own."""
    if os.name != "posix":
        return False
    status = folder.stat()
    if status.st_uid not in (os.geteuid(), 0):
        return True
    if above and status.st_mode & stat.S_ISVTX:  # as in /tmp, only its owner can move an entry
        return False
    shared = status.st_mode & stat.S_IWGRP and not (above and _is_own_group(status.st_gid))
    return bool(shared or status.st_mode & stat.S_IWOTH)


def _is_own_group(group: int) -> bool:
    """Many systems give each user a group of their own, and let it write to all their folders."""
    import grp
    import pwd

    try:
        found = grp.getgrgid(group)
        return {found.gr_name, *found.gr_mem} == {pwd.getpwuid(os.geteuid()).pw_name}
    except KeyError:
        return False
