"""Arrays in, arrays out: links, Newton steps, small solves, draws. No Dask, Zarr or pandas."""
