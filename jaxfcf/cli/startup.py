"""Most of a command's time goes into importing and compiling. These settings shorten it."""

import atexit
import gc
import os
import warnings
from pathlib import Path

import platformdirs

VARIABLE = "JAXFCF_CACHE"
MOST_BYTES = 500_000_000


def use_compilation_cache() -> None:
    """The cache only saves time, so no trouble with it may stop or clutter a command."""
    import jax

    if (folder := _cache_folder()) is None:
        return
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def collect_garbage_rarely() -> None:
    """Importing and tracing make millions of objects that last, and Python keeps scanning them."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _cache_folder() -> Path | None:
    setting = os.environ.get(VARIABLE)
    if setting is not None and setting.lower() in ("", "0", "off"):
        return None
    try:
        folder = Path(setting).expanduser() if setting else platformdirs.user_cache_path("jaxfcf")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what is in it gets executed
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None
