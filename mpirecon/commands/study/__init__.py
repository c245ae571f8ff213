"""Many reconstructions at once: batches and sweeps, on local processes or a Dask cluster."""
