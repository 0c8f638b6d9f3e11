"""Integrates the GPs out of a Pyro model that is known only by running it.

The model is read as a latent Gaussian model, as in INLA:

- A *field* is a Gaussian vector to integrate out: a GP at its inputs, or the normal effects of one
  sample site. It has entries in C channels of n rows (``fields.py``).
- θ stands for all the other latent values.
- A *term* is one element of a sample site's log density, usually that of one observation.
- The terms that read the same entries share an *EP site*, a Gaussian factor that stands in for
  them. Each entry that an EP site reads is one of its *slots* (``layout.py``).
- Slots that the likelihood reads only through their weighted sum form one *linear predictor*
  (``predictors.py``). There are S EP sites, with d linear predictors each.
- q is the prior of the linear predictors (``joint_prior.py``) times the EP sites, which
  ``integral.py`` fits.
"""
