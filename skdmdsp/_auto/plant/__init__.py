"""The plant whose modes measured inputs excite. Start at `identification`.

the record            experiment, taps, lags
is it in a loop?      feedback
its dead times        dead_time, onsets, process_model, first_rows
the model, its fit    plant
by simulated error    simulation, simulation_order, subspace, thresholds
by prediction error   prediction
the plain rival       arx
which of those        criteria
the result            drive
"""
