"""Looking labels up in an index that tasks on several threads share."""

import threading
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

# pandas builds an index's hash table on first use. Meanwhile other threads find it not unique.
_ONE_AT_A_TIME = threading.Lock()


def positions_in(index: "pd.Index", labels: Any) -> np.ndarray:
    """The position of each label, or −1 if the index lacks it."""
    with _ONE_AT_A_TIME:
        return index.get_indexer(labels)
