"""The three models, which are Pyro modules.

Start with ``regression.py``, ``variational.py`` or ``latent.py``. The first two hold their data,
through ``with_data.py``, and all three inherit from ``base.py``.
"""
