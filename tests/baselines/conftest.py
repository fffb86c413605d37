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


# A 95% interval's half-width, times this, is about 4.5 standard errors.
WIDEN = 2.2


@pytest.fixture
def within_interval():
    """Whether a value agrees with a simulation's interval, given the value's own accuracy."""

    def agrees(value, interval, accuracy=0.0):
        low, high = interval
        return abs(value - (low + high) / 2) <= WIDEN * (high - low) / 2 + accuracy * abs(value)

    return agrees


@pytest.fixture
def check_against_run(within_interval):
    """Holds a score's throughput, delay and power to the intervals of a simulation."""

    def check(metrics, run, accuracy):
        for name in ("throughput", "delay", "power"):
            interval = getattr(run, f"{name}_ci")
            assert within_interval(getattr(metrics, name), interval, accuracy), name

    return check
