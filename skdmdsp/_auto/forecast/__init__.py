"""The state-space form of a fitted model, which filters and forecasts new records."""
