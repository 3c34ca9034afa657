"""One model of a record, and how its parameters are fitted. Start at `fit`.

    x(t) = Σ cᵢ(t) φᵢ + n(t),        cᵢ(t + 1) = μᵢ cᵢ(t) + wᵢ(t).

A mode without random forcing w is an *exponential*. A driven mode is a *peak* of the
spectral density, whose background is the noise n.

    the data       series, transform, fourier, regridding, weights, imputation
    the model      exponentials, rows, rules
    its score      fit, penalties
    its fit        least_squares, fitting
    its reading    errors, driven

Frequencies ω = Im log μ are in radians a step, and *angles* in radians a slot.
"""
