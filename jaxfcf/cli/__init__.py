"""The command line. Its modules import JAX and pandas only once a command runs."""

import sys
import warnings
from typing import Annotated, Any

import typer

from jaxfcf import __version__
from jaxfcf.cli.demo import demo
from jaxfcf.cli.doctor import doctor
from jaxfcf.cli.fit import fit
from jaxfcf.cli.replicate import replicate
from jaxfcf.errors import InputError

BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (demo, fit, replicate, doctor):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxfcf {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Effects of a continuous treatment in panels driven by latent factors."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit. Bad input gives one message and the status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label need not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    shown, warnings.showwarning = warnings.showwarning, _show_warning
    try:
        app(arguments, prog_name="jaxfcf")
    except InputError as error:
        _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        _fail("There is not enough memory. Use fewer units, dates, series or bootstrap draws.")
    finally:
        warnings.showwarning = shown


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(BAD_INPUT)
