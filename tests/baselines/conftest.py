import pytest

# A simulation's 95% interval is 2.04 standard errors wide on each side (32 batches).
ERRORS_IN_INTERVAL = 2.04


@pytest.fixture
def within_noise():
    """A value that equals anything within four standard errors of a simulated metric."""

    def approx(metrics, name="throughput"):
        mean, (_, high) = getattr(metrics, name), getattr(metrics, f"{name}_ci")
        return pytest.approx(mean, abs=4 * (high - mean) / ERRORS_IN_INTERVAL, rel=1e-9)

    return approx
