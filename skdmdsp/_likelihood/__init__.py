"""Which modes a record supports: a likelihood fit, its tests and its errors."""
