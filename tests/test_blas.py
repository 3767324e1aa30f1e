import numpy  # noqa: F401  (loads a BLAS)
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cosimla_dsl import blas


class Accelerate:
    """A stand-in for Apple's library, with its two functions for threading."""

    threading = 0

    def BLASGetThreading(self):
        return self.threading

    def BLASSetThreading(self, threading):
        self.threading = threading


def test_every_library_is_held_to_one_thread_and_then_let_go(monkeypatch):
    accelerate, inside = Accelerate(), []
    monkeypatch.setattr(blas, "_accelerate", lambda: accelerate)

    def interrupted():
        with blas.one_thread():
            inside.extend([accelerate.threading, *(library["num_threads"] for library in threadpool_info())])
            raise KeyboardInterrupt

    with threadpool_limits(2), pytest.raises(KeyboardInterrupt):
        interrupted()
    assert set(inside) == {1}
    assert accelerate.threading == 0
