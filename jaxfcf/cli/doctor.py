"""`jaxfcf doctor`."""

from typing import Annotated

import typer


def doctor(
    device: Annotated[str | None, typer.Option(metavar="NAME", help="cpu or gpu.")] = None,
) -> None:
    """Check this machine's answers and speed, as text for a bug report."""
    from jaxfcf.study import checkup

    failed = False
    for line in checkup(device):
        print(line.text, flush=True)
        failed |= line.failed
    raise typer.Exit(int(failed))
