import json
import os
import secrets
import subprocess

import pytest


@pytest.fixture(scope="session")
def loopback_only():
    """Refuse to go on unless loopback is the only network interface that is up.

    Ray reports to the outside even with its usage statistics off.
    """
    # /sys/class/net would show the host's interfaces, even inside a network namespace.
    listing = subprocess.run(["ip", "-json", "link", "show", "up"], capture_output=True, check=True)
    links = [link for link in json.loads(listing.stdout) if link]
    outward = [link["ifname"] for link in links if "LOOPBACK" not in link["flags"]]
    if outward:
        pytest.fail(
            f"Ray is not started while {', '.join(outward)} is up: run this under .ci/offline",
            pytrace=False,
        )
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    # On every system, this makes Ray take the loopback address without looking for a route out.
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    # `ray start` refuses to run without a token, and a fresh machine has none in its home folder.
    os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
