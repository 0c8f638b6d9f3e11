"""Tensor algebra that knows nothing of Pyro or of GPs."""
