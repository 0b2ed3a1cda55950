"""The cluster and the tasks that run on it. It knows Dask, and no statistics."""
