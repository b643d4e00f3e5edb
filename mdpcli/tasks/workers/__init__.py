"""Running many independent tasks: here, in local processes, or on Dask."""
