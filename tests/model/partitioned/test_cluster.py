"""A fit on a cluster of the test's own, on 127.0.0.1."""

import os
import signal
import threading
import time

import dask
import numpy as np
from distributed import Client, LocalCluster

import socpkern as sk
from bench.partitioned import CountedPasses
from tests.model.partitioned.frames import partitioned, sorted_shop


def slowly(part):
    time.sleep(0.02)
    return part


def test_a_worker_that_is_killed_during_a_pass_changes_nothing():
    X, y = sorted_shop()
    model = sk.ShapeConstrainedClassifier([sk.Increasing("size")], interactions=1)
    frame = partitioned(X.assign(y=y + np.sin(np.arange(len(y))) > 2))
    expected = model.fit(frame[list(X.columns)], frame["y"]).predict_proba(X)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        before = client.run(os.getpid)
        frame = frame.persist().map_partitions(slowly)  # so the worker takes partitions with it

        def get(graph, keys, **options):
            if len(passes.bytes) == 6:  # among Newton's steps
                threading.Timer(0.05, os.kill, [min(before.values()), signal.SIGKILL]).start()
            return client.get(graph, keys, **options)

        with dask.config.set(scheduler=(passes := CountedPasses(get))):
            model.fit(frame[list(X.columns)], frame["y"])
        assert min(before.values()) not in client.run(os.getpid).values()
        np.testing.assert_array_equal(model.predict_proba(frame[list(X.columns)]), expected)
