"""The types that a user may give as input."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import dask.array
    import numpy as np
    import pandas as pd
    import xarray as xr
    from scipy import sparse

    from flair_dask.stores.location import Location, PathLike
    from flair_dask.stores.survey import Survey

ArrayLike: TypeAlias = "np.ndarray | xr.DataArray | dask.array.Array | Sequence[Any]"
FrameLike: TypeAlias = "PathLike | Location | pd.DataFrame | pd.Series | Mapping[str, Any]"
TableLike: TypeAlias = (
    "Survey | PathLike | Location | pd.DataFrame | ArrayLike | sparse.sparray | sparse.spmatrix"
)
CovariatesLike: TypeAlias = "FrameLike | ArrayLike | xr.Dataset"
TaxonomyLike: TypeAlias = "FrameLike | Sequence[str]"
