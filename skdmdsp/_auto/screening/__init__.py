"""Look at each feature for faults before any model is fitted. Start at `screen`.

The search believes whatever it is given. So what is found here is handed on as data:
values to leave out, rows at which the level jumps, the step of rounding, and the
highest frequency that the readings can show.

    repeats    fill values, stuck and clipped sensors, and the step of rounding
    shocks     outliers and jumps of level
    stretches  bursts of garbage, and outages that were bridged by a line
    timing     rows that are held, features that are read in turn, and silence
    limits     the values beyond which a clipped feature cannot go
    trial      whether it forecasts better to believe the accused values
"""
