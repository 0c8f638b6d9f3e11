"""The GP prior: kernels, means and inducing points."""
