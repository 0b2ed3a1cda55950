"""The `flair-dask` command. Heavy libraries load only once a command runs."""

import atexit
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import FrameType
from typing import Any

from flair_dask.cli.parser import build_parser
from flair_dask.errors import FlairError
from flair_dask.printing import make_standard_streams_tolerant

USER_ERROR_STATUS = 2
STOPPED = "flair-dask: stopped. Run the same command again to resume."
RETRY_SECONDS = 0.1
OBJECTS_BETWEEN_COLLECTIONS = 50_000
SHOW_CURSOR = b"\x1b[?25h\n"


def main(argv: Sequence[str] | None = None) -> int:
    make_standard_streams_tolerant()
    words = sys.argv[1:] if argv is None else argv
    if argv is None:  # run as a program, and not called from another
        _collect_garbage_less()
    arguments = vars(build_parser().parse_args(words))
    with _interruptible() as received:
        try:
            _run(arguments.pop("command"), arguments, words)
        except BaseException as error:
            # A library may turn the interruption into an error of its own, as imports do.
            if received:
                print(STOPPED, file=sys.stderr)
                return 128 + received[0]
            if not isinstance(error, FlairError):
                raise
            print(f"flair-dask: {error}", file=sys.stderr)
            return USER_ERROR_STATUS
    return 0


def _collect_garbage_less() -> None:
    """Searching the libraries' objects for cycles takes a fifth of a small fit, also at exit."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _run(command: str, arguments: dict[str, Any], words: Sequence[str]) -> None:
    from flair_dask.cli import commands
    from flair_dask.stores.job_report import command_line

    before = command_line.set(["flair-dask", *words])
    try:
        with warnings.catch_warnings(), _certificates(arguments):
            warnings.showwarning = _show_warning
            getattr(commands, command)(**arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        command_line.reset(before)


def _certificates(arguments: dict[str, Any]) -> AbstractContextManager[object]:
    """Take the TLS flags out of the arguments: in Python they are Dask's configuration."""
    files = [arguments.pop(name, None) for name in ("tls_ca_file", "tls_cert", "tls_key")]
    if not any(files):
        return nullcontext()
    if "client" not in arguments:
        raise FlairError("The --tls flags go with --scheduler or --scheduler-file. Give one.")
    from flair_dask.runtime.connection import using_certificates

    return using_certificates(*files)


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


@contextmanager
def _interruptible() -> Iterator[list[int]]:
    """SIGTERM unwinds as Ctrl-C does, which releases workers and locks. Yields the signal seen."""
    received: list[int] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        if not received:
            received.append(number)
            raise KeyboardInterrupt
        if number == signal.SIGINT:  # a second Ctrl-C: the stores are safe without unwinding
            if os.isatty(2):
                os.write(2, SHOW_CURSOR)  # the progress bar hid it
            os._exit(128 + number)

    def retry_if_swallowed(report: Any) -> None:
        """Python drops an exception that is raised in a finaliser or a callback."""
        if received and isinstance(report.exc_value, KeyboardInterrupt):
            threading.Timer(RETRY_SECONDS, os.kill, (os.getpid(), received.pop())).start()
        else:
            hook(report)

    hook, sys.unraisablehook = sys.unraisablehook, retry_if_swallowed
    handlers = {
        number: signal.signal(number, interrupt)
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield received
    finally:
        sys.unraisablehook = hook
        for number, handler in handlers.items():
            signal.signal(number, handler)
