"""Which values are faults. Start at `verdict`.

The search believes whatever it is given. So what is found here is handed on as data:
values to leave out, rows at which the level jumps, the step of rounding, and the
highest frequency that the readings can show.

    readings   runs the next four, which need no model
    repeats    fill values, stuck and clipped sensors, and the step of rounding
    shocks     outliers and jumps of level
    stretches  bursts of garbage, and outages that were bridged by a line
    timing     rows that are held, features that are read in turn, and silence
    residual   the shocks that show only once the modes are taken out
    trial      whether it forecasts better to believe the accused values
"""
