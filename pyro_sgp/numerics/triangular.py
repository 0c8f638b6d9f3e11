"""The constraint on q(u)'s factor, which saved param stores and pickles name."""

from torch.distributions import LowerCholeskyTransform, constraints, transform_to


class LowerCholesky(constraints._LowerCholesky):
    """Lower triangular matrices with a positive diagonal, parameterised as torch's are."""


lower_cholesky = LowerCholesky()
transform_to.register(LowerCholesky, lambda _: LowerCholeskyTransform())
