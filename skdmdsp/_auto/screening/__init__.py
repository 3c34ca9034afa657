"""Look at each feature for faults before any model is fitted."""
