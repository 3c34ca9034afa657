"""Snapshots of any size, wherever they are kept. Start at `record`.

A pass over a record is one of the `kernels`. `blocks` runs it on arrays in memory or in
files, and `lazy` on Dask. `gaps` lets a record hold NaN.
"""
