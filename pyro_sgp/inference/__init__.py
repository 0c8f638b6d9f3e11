"""``infer``, which finds the whole posterior of a Pyro model that holds GPs, and its result.

As in INLA, the latent values are split in two. The *fields* are the GPs and the normal effects,
which ``marginal/`` integrates out. θ is all the others, as one flat, unconstrained vector.
``entry.py`` lists the steps, and ``marginal/__init__.py`` defines the other terms.
"""
