"""Sending several blocks as one task, where that leaves no worker idle.

Nearly all of the scheduler's work is a fixed cost for each task, so only fewer tasks lessen it.
"""

import math
from collections.abc import Iterator, Sequence


def bundle_widths(groups: Sequence[int], threads: int) -> Iterator[int]:
    """For groups of these many blocks, in turn, how many blocks to put in a task.

    Each wave of tasks takes half of what is left, so the last are short and all end together.
    """
    left, width, wave = sum(groups), 1, 0
    for size in groups:
        if wave <= 0:
            width, wave = max(left // (2 * threads), 1), threads
        pieces = math.ceil(size / width)
        yield math.ceil(size / pieces)
        left, wave = left - size, wave - pieces
