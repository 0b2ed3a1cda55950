"""Writes the files in this folder. Run it in a venv of its own: anndata holds pandas back."""

import shutil
import tempfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

counts = np.array([[0, 5, 0, 1200, 1], [3, 0, 0, 0, 2], [0, 0, 0, 7, 100000]])
obs = pd.DataFrame({"site": ["a", "b", "a"], "ph": [5.5, 6, 7]}, ["007", "S-2", "Såmple 3"])
var = pd.DataFrame({"genus": [*"ABCDE"]}, ["1e5", "NA", "10.10", "10.1", "otu 5"])

for name, matrix in {"dense": counts, "sparse": sparse.csr_matrix(counts)}.items():
    with tempfile.TemporaryDirectory() as store:
        anndata.AnnData(matrix, obs, var).write_zarr(store)
        shutil.make_archive(str(Path(__file__).with_name(name)), "zip", store)
