from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from flair_dask.values.lookup import positions_in


def test_threads_share_an_index_that_none_has_used():
    labels = np.random.default_rng(0).permutation(300_000)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            found = pool.map(positions_in, [pd.Index(labels)] * 4, [[labels[7], -1]] * 4)
            assert [each.tolist() for each in found] == [[7, -1]] * 4
