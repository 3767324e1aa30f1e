import math

import pytest

from cosimla_dsl import container, options


def file_system(root, membership, files):
    contents = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/a/b", {"a/b/memory.max": "max\n", "a/memory.max": "700\n", "memory.max": "900\n"}, 700),
        ("0::/not/mounted", {"memory.max": "900\n"}, 900),
        ("5:cpu:/x\n4:memory:/a", {"memory/a/memory.limit_in_bytes": "600\n", "x/memory.max": "1"}, 600),
        ("0::/", {}, math.inf),
    ],
)
def test_memory_limit(tmp_path, membership, files, limit):
    assert container.memory_limit(file_system(tmp_path, membership, files)) == limit


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000\n", "a/cpu.max": "75000 50000\n", "cpu.max": "400000 100000\n"}, 1.5),
        ("3:cpu,cpuacct:/docker/1f", {"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, math.inf),
        ("3:cpuset:/", {"cpu.max": "100000 100000\n"}, math.inf),
    ],
)
def test_cpu_quota(tmp_path, membership, files, quota):
    assert container.cpu_quota(file_system(tmp_path, membership, files)) == quota


@pytest.mark.parametrize(("quota", "threads"), [(0.25, 1), (2.5, 3), (100, 64), (math.inf, 64)])
def test_threads_keep_to_the_quota(monkeypatch, quota, threads):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(container, "cpu_quota", lambda: quota)
    assert options.cores() == threads
