"""Export to ArviZ, plots with Matplotlib, and conversion from ``pyro.contrib.gp``."""
