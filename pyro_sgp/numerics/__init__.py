"""Numerics on plain tensors. Nothing here creates a Pyro site or knows about a model."""
