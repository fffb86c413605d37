import numpy as np
import pytest

from relay_gym.support.compiler import compiled
from relay_gym.support.elementary import capacity_of, raised


def apply(snrs, shares, exponent, out):
    for at in range(len(snrs)):
        out[0, at], out[1, at] = capacity_of(snrs[at]), raised(shares[at], exponent)


@pytest.mark.parametrize("exponent", [1e-9, 0.3, 1.0, 2.3253, 4.0, 83.0])
def test_the_compiled_forms_are_the_librarys_up_to_rounding(exponent):
    rng = np.random.default_rng(0)
    edges = np.array([0, 1, 0.5, 2**-53, 1 - 2**-53, 0.5**0.5, 2**0.5 - 1])
    snrs = np.concatenate([edges, 10 ** rng.uniform(-300, 60, 5000), rng.exponential(3, 5000)])
    shares = np.concatenate([edges, 10 ** rng.uniform(-16, 0, 5000), rng.random(5000)])
    plain, quick = np.empty((2, 2, len(snrs)))
    apply(snrs, shares, exponent, plain)
    compiled(apply)(snrs, shares, exponent, quick)
    np.testing.assert_allclose(quick[0], plain[0], rtol=1e-15)
    np.testing.assert_allclose(quick[1], plain[1], rtol=3e-13, atol=1e-307)
    assert quick[:, :2].tolist() == [[0, 1], [0, 1]]
