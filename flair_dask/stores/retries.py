"""Retrying after the temporary faults of a network file system."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

PASSING = (errno.ESTALE, errno.EIO, errno.ETIMEDOUT, errno.EAGAIN)
PAUSES = (0.05, 0.25, 1.0, 3.0, 6.0)

Result = TypeVar("Result")


def retrying(action: Callable[[], Result], passing: tuple[int, ...] = PASSING) -> Result:
    """Repeat an action, which must be safe to repeat. A fault that lasts is raised as it is."""
    for pause in PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno not in passing:
                raise
        time.sleep(pause)
    return action()
