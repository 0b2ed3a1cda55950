"""The `flair-dask` command. Heavy libraries load only once a command runs."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from types import FrameType

from flair_dask.cli.parser import build_parser
from flair_dask.errors import FlairError

MISTAKE = 2


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does, so that workers and locks are released."""


def _terminate(number: int, frame: FrameType | None) -> None:
    raise _Terminated


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(build_parser().parse_args(argv))
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        from flair_dask.cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            getattr(commands, arguments.pop("command"))(**arguments)
        sys.stdout.flush()
    except FlairError as error:
        print(f"flair-dask: {error}", file=sys.stderr)
        return MISTAKE
    except KeyboardInterrupt as stop:
        print("flair-dask: stopped. Run the same command again to resume.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
