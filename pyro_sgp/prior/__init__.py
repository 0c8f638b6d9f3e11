"""The GP prior: kernels, means, inducing points, and the conditional p(f|u).

``covariance`` evaluates a kernel, ``inducing`` factorises Kuu, and ``conditional`` gives p(f|u).
``series``, ``separable`` and ``bym2`` are the library's own kernels.
"""
