"""Losses, an optimiser and a batch sampler for Pyro's ``SVI``.

Start with ``elbo.py``. For a ``LatentGP`` it calls on ``latent_gps.py``, which integrates f out of
the user's likelihood (``likelihood.py``), after fitting EP sites to the batch (``batch_sites.py``).
"""
