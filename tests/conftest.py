import gc
import os
from pathlib import Path

import pytest

# The libraries leave a million lasting objects, and at its usual pace the garbage collector walks them again and again.
gc.set_threshold(50_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """No test reads or fills the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MORTGP_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data. Without it a test is skipped, except in CI, where it fails."""
    root = os.environ.get("MORTGP_DATA")
    if root:
        return Path(root).resolve()
    reason = "needs real data: set MORTGP_DATA"
    return pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
