import dask
import pytest

from bench.partitioned import CountedPasses
from socpkern.model.partitioned._sample import SampleSize


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """Let a few thousand rows be too many to gather."""
    monkeypatch.setattr(SampleSize, "rows", lambda *_: 1500)


@pytest.fixture
def passes():
    with dask.config.set(scheduler=(counted := CountedPasses(dask.get))):
        yield counted
