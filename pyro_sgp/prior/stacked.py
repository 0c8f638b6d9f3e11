"""Evaluates a kernel at K values of its parameters at once."""

from .covariance import covariance_of

stacked_covariance = covariance_of
