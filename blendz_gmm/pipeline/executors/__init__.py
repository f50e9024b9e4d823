"""Ways to run a task over chunks of rows: in this process, in a local pool, on Dask or on MPI."""
