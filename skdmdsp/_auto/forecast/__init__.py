"""The Kalman filter that continues a model. Start at `learning`, or at `model`.

The search has estimated the noise already, and here it is estimated again. That is on
purpose, since the questions differ. The search asks how much power the noise has at a
mode's frequency, so one flexible spectrum serves all columns. A forecast asks what the
last rows tell of the next in each direction, which needs a model that can be run in
time, and errors that are tested on the record.

    the filter   state_space, kalman
    its future   forecaster, bands
    its fit      training, components, parameters, red_noise, learning
    its use      filter, model, progress
    bad readings admission, gate, watch
"""
