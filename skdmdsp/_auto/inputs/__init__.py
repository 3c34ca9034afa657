"""The modes that measured inputs excite. Start at `modes`.

the record           experiment, feedback, excitation, taps
its dead times       dead_time, onsets, process_model, first_rows
which criterion      criteria
the simulated error  identify, simulation, subspace, noise
the prediction error orders, prediction_error, lags
the plain rival      arx
the results          plant, levels, drive
"""
