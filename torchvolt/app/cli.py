"""The `torchvolt` command."""

import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from torchvolt.app.commands import COMMANDS, help_text
from torchvolt.errors import InputError, choose

INTERRUPTED, PIPE_CLOSED = 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    try:
        _dispatch(*(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would flush, and fail, once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except (InputError, OSError) as error:
        print(f"torchvolt: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchvolt: interrupted", file=sys.stderr)
        return INTERRUPTED
    return 0


def _dispatch(name: str = "--help", *arguments: str) -> None:
    if name in ("-h", "--help", "help"):
        return print(help_text())
    if name == "--version":
        return print(f"torchvolt {version('torchvolt')}")
    choose("command", name, {**COMMANDS, "report": None})
    if {"-h", "--help"} & set(arguments):
        return print(help_text(name))
    if name != "report":
        from torchvolt.app.launch import launch

        launch(name, arguments)
    elif len(arguments) == 1:
        from torchvolt.report.folders import report

        print(f"Saved {report(arguments[0])}")
    else:
        raise InputError("report takes one saved folder: torchvolt report FOLDER")
    return None
