"""Which modes a record supports, under the one model

    x(t) = Σ cᵢ(t) φᵢ + n(t),        cᵢ(t + 1) = μᵢ cᵢ(t) + wᵢ(t).

A mode without random forcing w is an *exponential*. A driven mode is a *peak* of the
spectral density, whose background is the noise n. Start at `modes`.

    the model      exponentials, spectral_density, weights, imputation
    its score      likelihood, penalties, rules
    its fit        rows, least_squares, descent, spectral_fit, fitting, filling
    the search     first_guess, noiseless, rounds, moves, peak_moves, level
    its proposals  candidates, bands, aliases, tabu
    the answer     estimates, errors, driven, trend
    its rivals     cycle, plain
    after silence  tapped

Frequencies ω = Im log μ are in radians a step, and *angles* in radians a slot.
"""
