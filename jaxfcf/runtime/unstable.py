"""The parts of JAX that may change with any release, and what happens when one does.

Nothing else imports such a name. A trick that needs one looks it up on first use, tries it out, and
gives way to plain JAX if it fails.
"""

import contextlib
import contextvars
import functools
import importlib
import logging
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxfcf.notices import warn

Tool = TypeVar("Tool")

_log = logging.getLogger("jaxfcf")
_first_notice = threading.Lock()  # taken once, and never given back


def lookup(*paths: str) -> Any:
    """The first of these dotted names that JAX has, and has not deprecated.

    Raises:
        LookupError: If it has none.
    """
    for path in paths:
        home, _, name = path.rpartition(".")
        with contextlib.suppress(ImportError, AttributeError):
            module = importlib.import_module(home)
            if name in vars(module) or name not in vars(module).get("_deprecations", ()):
                return getattr(module, name)
    raise LookupError(f"{paths[0]} is gone")


def fell_back(what: str, error: BaseException | str) -> None:
    """Say that plain JAX stands in for `what`. A process is warned once; the log has every case."""
    _log.info("Plain JAX stands in for %s: %s", what, error)
    if _first_notice.acquire(blocking=False):
        cause = str(error).partition("\n")[0] or "its check failed"
        notice = (
            f"With JAX {jax.__version__}, jaxfcf must do without {what} ({cause}). Results are the "
            "same, but may take longer. A newer jaxfcf, or an older JAX, restores the speed."
        )
        # It is about the installation, so no caller may collect it as a concern about one fit.
        contextvars.Context().run(warn, notice)


def trick(what: str) -> Callable[[Callable[[], Tool]], Callable[[], Tool | None]]:
    """For a function that fetches a tool and tries it. It runs once, and gives None if it fails."""

    def decorate(fetch: Callable[[], Tool]) -> Callable[[], Tool | None]:
        @functools.cache
        @functools.wraps(fetch)
        def tool() -> Tool | None:
            try:
                return fetch()
            except Exception as error:  # a changed JAX can fail in any way
                fell_back(what, error)
                return None

        return tool

    return decorate


def require(holds: Any, expected: str) -> None:
    """A step of a trick's check. Unlike `assert`, it also runs under `python -O`."""
    if not holds:
        raise RuntimeError(f"{expected} no longer holds")


@functools.cache
def tracer_type() -> type:
    """The class of the values that stand in for arrays under jit, vmap and grad."""
    try:
        return lookup("jax.core.Tracer", "jax.extend.core.Tracer")  # type: ignore[no-any-return]
    except LookupError:
        kinds: list[tuple[type, ...]] = []
        jax.eval_shape(lambda x: kinds.append(type(x).__mro__), 0)
        jax.eval_shape(
            jax.vmap(lambda x: kinds.append(type(x).__mro__)), jax.ShapeDtypeStruct((1,), "int32")
        )
        return next(kind for kind in kinds[0] if kind in kinds[1])
