"""How the disk cache is trimmed."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from cosimla_dsl import store


class TestTrimming:
    CONTENT = bytes(10_000)
    NAMES = tuple(store.key(str(number)) for number in range(200))

    @pytest.fixture(autouse=True)
    def room_for_eight(self, monkeypatch, tmp_path):
        monkeypatch.setenv("COSIMLA_CACHE", str(tmp_path))
        monkeypatch.setattr(store, "MOST_BYTES", 85_000)

    def test_the_entries_used_longest_ago_go_first(self, tmp_path):
        for age, name in enumerate(self.NAMES[:8]):
            store.write(name, self.CONTENT)
            os.utime(tmp_path / name, (time.time() - 100 - age,) * 2)
        assert len(os.listdir(tmp_path)) == 8
        assert store.read(self.NAMES[7])
        store.write(self.NAMES[8], self.CONTENT)
        assert set(os.listdir(tmp_path)) == {*self.NAMES[:4], *self.NAMES[7:9]}

    def test_a_large_cache_stays_near_its_limit_though_it_is_seldom_listed(self, monkeypatch, tmp_path):
        monkeypatch.setattr(store, "MOST_BYTES", 1_000_000)
        monkeypatch.setattr(store, "_TRIMS", 16)
        listing = mock.Mock(wraps=os.scandir)
        monkeypatch.setattr(store.os, "scandir", listing)
        for name in self.NAMES:
            store.write(name, self.CONTENT)
        assert 15 < listing.call_count < 50  # binomial, with mean 32 and standard deviation 5
        assert len(os.listdir(tmp_path)) < 140  # 100 fit, and 40 writes pass without a listing once in 1,000 times

    def test_only_our_own_files_go(self, tmp_path):
        foreign, (abandoned, in_hand) = ["notes.tmp", "a" * 40], (f"{'b' * 40}.{pid}.1.tmp" for pid in (1, 2))
        for name in (*foreign, abandoned):
            (tmp_path / name).write_bytes(bytes(100_000))
            os.utime(tmp_path / name, (0, 0))
        (tmp_path / in_hand).touch()
        store.write(self.NAMES[0], self.CONTENT)
        assert set(os.listdir(tmp_path)) == {*foreign, in_hand, self.NAMES[0]}

    def test_writers_that_trim_at_once_see_whole_entries_or_none(self, tmp_path):
        def write_and_read(name):
            store.write(name, self.CONTENT)
            return store.read(name)

        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(write_and_read, self.NAMES)) - {None} == {self.CONTENT}
        store.write(self.NAMES[0], self.CONTENT)
        assert sum(entry.stat().st_size for entry in tmp_path.iterdir()) <= store.MOST_BYTES
