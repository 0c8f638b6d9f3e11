"""Treats a user's Pyro model as a function of f, by running it again at other values.

Our losses, ``marginalized`` and ``infer`` all do so through this package. ``reruns.py`` gives the
log density term by term, and ``dependence.py`` finds the row of f that each term reads.
"""
