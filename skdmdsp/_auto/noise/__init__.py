"""The three models of noise, each for its own question.

    density, density_fit    its power at any frequency, by which a mode is judged
    autoregression          what the last rows tell of the next, or of a gap
    red                     the same with one lag, which a Kalman filter can carry

`exact_likelihood` joins red noise and driven modes at uneven times.
"""
