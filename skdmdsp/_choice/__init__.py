"""Choosing and refining: targets, cross-validation, support search and fitting."""
