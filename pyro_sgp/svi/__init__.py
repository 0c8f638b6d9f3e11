"""Losses for Pyro's SVI loop."""
