"""Running many independent tasks: in this process, in local processes, or on Dask."""
