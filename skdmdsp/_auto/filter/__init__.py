"""The Kalman filter that continues a model. Start at `learning`, or at `model`.

the filter    state_space, kalman
its future    forecaster, bands
its fit       training, components, growth, parameters, learning
its use       learnt, model, progress
bad readings  gate
"""
