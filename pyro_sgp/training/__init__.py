"""Fitting a model without writing a loop."""
