"""Which modes a record supports, under the one model

    x(t) = Σ cᵢ(t) φᵢ + n(t),        cᵢ(t + 1) = μᵢ cᵢ(t) + wᵢ(t).

A mode without random forcing w is one of the `exponentials`. A driven mode is a peak
of the `spectrum`, whose background is the noise n. The `likelihood` scores such a
model, the `search` changes it while that improves, and `estimates` reads off its modes.
"""
