"""The wing of AutoSparseDMD: which modes are really in a record.

Start at `steps`, which runs the folders in this order. Each imports only from those
before it.

    screening/   looks at each feature for faults, without a model
    sampling/    picks a few columns, and puts their rows on a grid of Fourier bins
    search/      finds the eigenvalues, by one penalised likelihood
    inputs/      finds those that measured inputs excite
    assembly/    fits the field of each mode in the user's features
    forecast/    learns the Kalman filter that continues the model
    audit/       checks the model against the record, and mends it or warns

`attempts` holds one pass from the search to the assembly, and `rivals` sets plain
models against it. After a fit, `impute/` fills gaps with the help of the filter.
"""
