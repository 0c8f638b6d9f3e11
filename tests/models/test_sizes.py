"""The rules that choose how large an approximation is."""

from pyro_sgp.models.sizes import EXACT_ROWS, exact_rows, grow_sizes


def test_one_budget_gives_the_documented_limits_of_the_exact_gp():
    assert [exact_rows(1), exact_rows(27), EXACT_ROWS] == [6144, 2048, 300]


def test_sizes_double_until_the_gain_no_longer_pays():
    measured = []

    def error(sizes):
        measured.append(sizes)
        return 1 / sizes[0] + 8 / sizes[1]

    # Doubling n gains weight / 2n and costs 3 n² price, so it pays while n³ < weight / 6 price.
    assert grow_sizes((1, 1), error, lambda sizes: True, price=1e-3) == (8, 16)
    assert len(measured) == len(set(measured))


def test_sizes_stop_at_their_limit_or_once_the_error_is_small_enough():
    assert grow_sizes((1,), lambda x: 1 / x[0], lambda x: x[0] <= 20) == (16,)
    assert grow_sizes((1,), lambda x: 1 / x[0], lambda x: x[0] <= 20, enough=0.3) == (4,)
