"""The stages of a fit, as Dask tasks, and the cluster they run on."""
