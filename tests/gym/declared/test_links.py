"""Links and regions, against closed forms, quadrature and sampled fading."""

import math
import subprocess
import sys
from math import exp, expm1, log2

import numpy as np
import pytest
from scipy import integrate, special, stats

from relay_gym.declared.links import Link, Region, Snr

FADINGS = [("rayleigh", None), ("nakagami", 0.5), ("nakagami", 3), ("rician", 4)]
THRESHOLD = 3


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=0)


def chances(law):
    values, probabilities, _ = law.outcomes()
    return dict(zip(values, probabilities, strict=True))


def quad(function, low, high, points=None):
    return integrate.quad(function, low, high, points=points, epsabs=0, epsrel=1e-11, limit=200)[0]


@pytest.mark.parametrize(("fading", "shape"), FADINGS)
def test_a_link_counts_the_rates_that_sampled_fading_carries(fading, shape):
    rng, count = np.random.default_rng(0), 200_000
    if fading == "nakagami":
        power = rng.gamma(shape, 1 / shape, count)
    else:
        k = shape or 0
        scatter = rng.normal(size=count) + 1j * rng.normal(size=count)
        power = abs(math.sqrt(k) + scatter / math.sqrt(2)) ** 2 / (k + 1)
    shares = np.bincount(np.minimum(np.log2(1 + 5 * power).astype(int), 3)) / count
    values, probabilities, transitions = Link(10, [1, 2, 3], 0.5, fading, shape).outcomes()
    assert (values, transitions) == ((0, 1, 2, 3), None)
    assert np.all(abs(probabilities - shares) < 4 * np.sqrt(shares * (1 - shares) / count))


def test_both_tails_of_a_link_keep_their_digits():
    assert chances(Link(120, 2))[0] == close(3e-12)
    assert chances(Link(-20, [1, 2])) == close({0: 1, 1: exp(-100), 2: exp(-300)})
    assert chances(Link(60, 2, 1, "nakagami", 4))[0] == close(12e-6**4 / 24 * (1 - 0.8 * 12e-6))
    assert Snr(10, 2).below([-1, 3]) == close([0, -expm1(-0.15)])
    assert Snr(10, 2).above(2000) == close(exp(-100))


def poisson_mixture(k, snr_db):
    """The probabilities that a Rician SNR is below 1, and above."""
    counts, z = np.arange(30_000), (k + 1) / 10 ** (snr_db / 10)
    tails = special.gammainc(counts + 1, z), special.gammaincc(counts + 1, z)
    return dict(enumerate(tails @ stats.poisson.pmf(counts, k)))


@pytest.mark.parametrize(
    ("k", "snr_db"), [(5, 60), (120, 120), (300, 30), (300, -8), (1e4, 2.5), (1e4, -2)]
)
def test_the_tails_of_rician_fading_are_those_of_its_poisson_mixture(k, snr_db):
    assert chances(Link(snr_db, 1, 1, "rician", k)) == close(poisson_mixture(k, snr_db))


@pytest.mark.parametrize(("k", "snr_db"), [(300, 30), (1e4, -1.9)])
def test_a_region_reaches_the_far_tails_of_rician_fading(k, snr_db):
    region = Region(lambda x, y: x >= 1, Snr(snr_db, 1, "rician", k), Snr(0))
    assert chances(region) == close(poisson_mixture(k, snr_db))


def test_a_link_of_no_gain_is_never_up():
    off = Snr(10, gain=0)
    assert (off.below(1), off.above(1), off.above(0)) == (1, 0, 1)
    assert Link(10, 2, gain=0, correlation=0.5).outcomes() == ((0, 1), (1, 0), ((1, 0), (1, 0)))
    assert chances(Region(lambda x: x > 0, off)) == {0: 1, 1: 0}
    assert chances(Region(lambda x, y: x / (1 + y) >= 3, Snr(10), off))[1] == close(exp(-0.3))
    assert chances(Region(lambda x, y: y - x >= 3, off, Snr(10)))[1] == close(exp(-0.3))


@pytest.mark.parametrize("rho", [1e-3, 0.5, 0.99, 0.9999])
@pytest.mark.parametrize("snr_db", [-15, 10, 100])
def test_a_correlated_link_crosses_its_threshold_as_the_bivariate_density_says(snr_db, rho):
    t, spread = 3 / 10 ** (snr_db / 10), 1 - rho**2

    def density(x, y):
        z = 2 * rho * np.sqrt(x * y) / spread
        return np.exp(z - (x + y) / spread) * special.i0e(z) / spread

    nodes, weights = special.roots_legendre(200)
    nodes, weights = (nodes + 1) / 2, weights / 2
    reach = 50 * spread + 15 * math.sqrt(t * spread)
    under = min(t, reach)
    crossing = under * reach * weights @ density(t - under * nodes[:, None], t + reach * nodes)
    rows = Link(snr_db, 2, correlation=rho).outcomes().transitions
    assert rows[0][1] == close(crossing @ weights / -expm1(-t))
    assert rows[1][0] == close(crossing @ weights / exp(-t))


@pytest.mark.parametrize("rho", [0.3, 0.9999])
@pytest.mark.parametrize("snr_db", [-20, -10, 10, 120])
def test_the_levels_of_a_correlated_link_are_stationary(snr_db, rho):
    _, marginal, rows = Link(snr_db, [1, 2, 4, 6], correlation=rho).outcomes()
    assert marginal == Link(snr_db, [1, 2, 4, 6]).outcomes().probabilities
    assert np.sum(rows, axis=1) == close(1, rel=1e-14)
    assert np.dot(marginal, rows) == close(marginal)


def test_correlation_is_that_of_the_complex_gain():
    rng, count = np.random.default_rng(0), 200_000
    now, noise = rng.normal(size=(2, 2, count))
    gains = np.array([now, 0.8 * now + 0.6 * noise])
    first, second = np.digitize(5 * (gains**2).sum(axis=1), [3, 15])
    shares = np.bincount(3 * first + second).reshape(3, 3) / count
    _, marginal, rows = Link(10, [2, 4], correlation=0.8).outcomes()
    assert np.all(abs(np.diag(marginal) @ rows - shares) < 4 * np.sqrt(shares / count))


@pytest.mark.parametrize("snr_db", [-10, 10, 60])
def test_the_full_duplex_region(snr_db):
    def region(x, loop):
        return log2(1 + x) >= 2, log2(1 + x / (1 + loop)) >= 2

    t = 3 / 10 ** (snr_db / 10)
    expected = {(0, 0): -expm1(-t), (1, 0): exp(-t) * 0.9 / 1.9, (1, 1): exp(-t) / 1.9}
    assert chances(Region(region, Snr(snr_db), Snr(snr_db, 0.3))) == close(expected)


@pytest.mark.parametrize("snr_db", [-10, 10, 60])
def test_the_two_way_region(snr_db):
    def region(x, y):
        return x >= 3, y >= 3, min(x, y) >= 3 and log2(1 + x + y) >= 4

    t = 3 / 10 ** (snr_db / 10)
    up, down = exp(-t), -expm1(-t)
    expected = {(0, 0, 0): down**2, (0, 1, 0): up * down, (1, 0, 0): up * down}
    expected[1, 1, 0] = up**2 * special.gammainc(2, 3 * t)
    expected[1, 1, 1] = up**2 * special.gammaincc(2, 3 * t)
    found = chances(Region(region, Snr(snr_db), Snr(snr_db)))
    assert found == close(expected)
    assert list(found) == sorted(expected)
    assert {type(flag) for value in found for flag in value} == {int}


@pytest.mark.parametrize("snr_db", [10, 60])
def test_the_noma_region(snr_db):
    def region(x, y):
        return x >= 1, y >= 1, 1 / min(x, y) + 2 / max(x, y) <= 1

    def only_singly(weak, strong):
        def height(w):
            return exp(-w / weak - w / strong) * -expm1((w - 2 * w / (w - 1)) / strong) / weak

        return quad(height, 1, 3, 1 + np.geomspace(1e-9, 1, 10))

    near, far = Snr(snr_db), Snr(snr_db, 0.1)
    singly = only_singly(near.mean, far.mean) + only_singly(far.mean, near.mean)
    found = chances(Region(region, near, far))
    assert found[1, 1, 0] == close(singly)
    assert found[1, 1, 1] == close(exp(-1 / near.mean - 1 / far.mean) - singly)


@pytest.mark.parametrize(("fading", "shape"), FADINGS)
@pytest.mark.parametrize("snr_db", [0, 60])
def test_a_region_of_rates_is_a_link(snr_db, fading, shape):
    region = Region(lambda x: min(int(log2(1 + x)), 6), Snr(snr_db, 1, fading, shape))
    assert chances(region) == close(chances(Link(snr_db, range(1, 7), 1, fading, shape)))


@pytest.mark.parametrize(("own", "other"), [(1, 1e-15), (1, 1e6), (1e6, 1e-6), (1e-3, 1)])
def test_interference_of_any_strength(own, other):
    exponent = -0.3 / own - math.log1p(3 * other / own)
    region = Region(lambda x, y: x / (1 + y) >= 3, Snr(10, own), Snr(10, other))
    assert chances(region) == close({0: -expm1(exponent), 1: exp(exponent)})


@pytest.mark.parametrize(("m", "gain"), [(1, 1e-12), (0.5, 1), (5, 1e-3), (1e4, 0.9)])
def test_the_stronger_of_two_nakagami_links_follows_the_beta_law(m, gain):
    region = Region(lambda x, y: x > y, Snr(10, 1, "nakagami", m), Snr(10, gain, "nakagami", m))
    assert chances(region)[0] == close(special.betainc(m, m, gain / (1 + gain)))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, y: abs(x - y) < 1e-3, -expm1(-1e-4)),
        (lambda x, y: 0 < x - 2 * y < 0.01, -expm1(-1e-3) / 3),
        (lambda x, y: 5 < x + y < 5.1, 1.5 * exp(-0.5) - 1.51 * exp(-0.51)),
        (lambda x, y: 3 < x < 3.003 and y > 1, exp(-0.4) * -expm1(-3e-4)),
        (lambda x, y: x > 3 and y > 3 and x + y < 15, exp(-0.6) * special.gammainc(2, 0.9)),
        (lambda x, y: y > (3 if x > 2 else 5), exp(-0.5) * (2 - exp(-0.2))),
        (lambda x, y: y > abs(x - 4), exp(-0.4) * 0.9),
    ],
)
def test_bands_corners_steps_and_kinks(function, expected):
    assert chances(Region(function, Snr(10), Snr(10)))[1] == close(expected)


def test_a_hairline_between_two_values_is_found_and_a_tie_is_not():
    top = 3 + 2.0**-30
    hairline = Region(lambda x: (x >= 3) + (x >= top), Snr(10))
    assert chances(hairline)[1] == close(exp(-0.3) * 2.0**-30 / 10)
    ties = Region(lambda x, y: (x >= y, y >= x), Snr(10), Snr(10))
    assert chances(ties) == close({(0, 1): 0.5, (1, 0): 0.5})


def test_a_region_is_cached_by_what_its_function_reads(monkeypatch):
    def region(scale):
        return Region(lambda x: x >= scale * THRESHOLD, Snr(10))

    assert region(1).outcomes() is region(1).outcomes()
    assert chances(region(2))[1] == close(exp(-0.6))
    monkeypatch.setitem(globals(), "THRESHOLD", 5)
    assert chances(region(2))[1] == close(exp(-1))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x, y: x / y, "must return a flag"),
        (lambda x, y: math.nan if x > 3 else 0, "not nan"),
        (lambda x, y: (x > 3, y > 3 and y), "must return a flag"),
        (lambda x, y: (1, 1) if x > y else 0, "one length"),
        (lambda x, y: int(x + y), "too many values"),
        (lambda x, y: y > 3 + math.sin(1e5 * x), "too rough"),
    ],
)
def test_a_region_that_cannot_be_integrated_says_why(function, cause, monkeypatch):
    monkeypatch.setattr("relay_gym.declared.regions._MOST_SLICES", 4000)
    with pytest.raises(ValueError, match=cause):
        Region(function, Snr(10), Snr(10)).outcomes()


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: Snr(math.nan), "snr_db"),
        (lambda: Snr(10, gain=-1), "gain"),
        (lambda: Snr(10, fading="rice"), "fading"),
        (lambda: Snr(10, fading_shape=2), "fading_shape"),
        (lambda: Snr(10, fading="rician"), "fading_shape"),
        (lambda: Link(10, 2, 1, "nakagami", 0.4), "fading_shape"),
        (lambda: Link(10, 0), "rate"),
        (lambda: Link(10, []), "rate"),
        (lambda: Link(10, [2, 2]), "rate"),
        (lambda: Link(10, 2, correlation=1), "correlation"),
        (lambda: Link(10, 2, 1, "rician", 3, 0.5), "correlation"),
        (lambda: Region(3, Snr(10)), "function"),
        (lambda: Region(max, Link(10, 2)), "snrs"),
        (lambda: Region(max, *[Snr(10)] * 3), "snrs"),
    ],
)
def test_a_bad_argument_is_named(make, name):
    with pytest.raises(ValueError, match=f"^{name}"):
        make()


def test_equal_links_share_their_outcomes():
    assert Link(10, [1, 2]).outcomes() is Link(np.float32(10), np.array([1, 2])).outcomes()


def test_a_rayleigh_link_imports_neither_scipy_nor_numba():
    code = (
        "import sys; from relay_gym.declared.links import Link;"
        "Link(10, [1, 2], correlation=0.9).outcomes();"
        "assert not {'scipy', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
