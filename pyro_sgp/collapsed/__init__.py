"""The streaming pass over the data for a Gaussian likelihood, and its gradient."""
