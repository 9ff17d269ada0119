"""The memory that is available, on machines made of folders and mocks."""

import functools
import sys
from types import SimpleNamespace

import psutil
import pytest

from reductions import cgroups, memory
from reductions.errors import UnsupportedProblem

GB = 10**9
V1, V2 = "memory.limit_in_bytes", "memory.max"
V1_UNLIMITED = 2**63 - 4096


def mount(top, place, kind, options="rw"):
    return f"36 32 0:33 {top} {place} rw,relatime shared:9 - {kind} {kind} {options}\n"


MACHINES = {
    "v2, limited by an ancestor": (
        "0::/a/b/c",
        mount("/", "/sys/fs/cgroup", "cgroup2"),
        {f"a/{V2}": 5 * GB, f"a/b/{V2}": 3 * GB, f"a/b/c/{V2}": "max", f"a/other/{V2}": GB},
    ),
    "v2, limited by its own group": (
        "0::/a/b:c",
        mount("/", "/sys/fs/cgroup", "cgroup2"),
        {f"a/{V2}": 5 * GB, f"a/b:c/{V2}": 3 * GB},
    ),
    "v2 in a namespace": ("0::/", mount("/", "/sys/fs/cgroup", "cgroup2"), {V2: 3 * GB}),
    "v2, moved out of the namespace": (
        "0::/../a",
        mount("/", "/sys/fs/cgroup", "cgroup2"),
        {V2: 3 * GB, f"../a/{V2}": GB},
    ),
    "v1 beside v2": (
        "5:cpu:/other\n4:blkio,memory:/a/b\n0::/",
        mount("/", "/sys/fs/cgroup/my\\040memory", "cgroup", "rw,blkio,memory")
        + mount("/", "/sys/fs/cgroup/unified", "cgroup2"),
        {
            f"my memory/{V1}": V1_UNLIMITED,
            f"my memory/a/{V1}": 3 * GB,
            f"my memory/a/b/{V1}": V1_UNLIMITED,
            f"my memory/other/{V1}": GB,
        },
    ),
    "v1, with only a container's branch mounted": (
        "4:memory:/docker/abc/job",
        mount("/docker/abc", "/sys/fs/cgroup/memory", "cgroup", "rw,memory"),
        {f"memory/{V1}": 5 * GB, f"memory/job/{V1}": 3 * GB},
    ),
    "no list of mounts": ("4:memory:/a/b", None, {f"memory/a/{V1}": 3 * GB}),
    "garbage": ("nonsense\n0::/a", "nonsense\n", {V2: 3 * GB, f"a/{V2}": ""}),
    "no /proc": (None, None, {V2: 3 * GB}),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """The root folder of a Windows machine with 8 GB, which has no rlimits."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=8 * GB))
    monkeypatch.setattr(
        cgroups, "memory_limits", functools.partial(cgroups.memory_limits, tmp_path)
    )
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "resource", None)
    return tmp_path


@pytest.mark.parametrize("name", MACHINES)
def test_the_least_limit_of_our_group_and_its_ancestors_holds(name, machine):
    groups, mounts, limits = MACHINES[name]
    files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    files |= {f"sys/fs/cgroup/{path}": limit for path, limit in limits.items()}
    for path, text in files.items():
        if text is not None:
            (machine / path).parent.mkdir(parents=True, exist_ok=True)
            (machine / path).write_text(str(text))
    assert memory.available_bytes() == 3 * GB


def test_windows_is_limited_by_its_own_memory(machine):
    assert memory.fits(7 * GB)
    with pytest.raises(UnsupportedProblem, match=r"8\.0 GB are available"):
        memory.require(9 * GB, "This")


def test_a_machine_that_reports_nothing_still_has_a_limit(machine, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", (machine / "meminfo").read_text)
    assert memory.fits(GB) and not memory.fits(1000 * GB)


@pytest.mark.parametrize(
    ("address_space", "data", "room"),
    [(-1, -1, 8 * GB), (5 * GB, -1, 3 * GB), (7 * GB, 5 * GB, 4 * GB), (GB, -1, 0)],
)
def test_rlimits_leave_what_is_not_yet_used(address_space, data, room, machine, monkeypatch):
    resource = SimpleNamespace(
        RLIMIT_AS=0,
        RLIMIT_DATA=1,
        RLIM_INFINITY=-1,
        getrlimit=lambda kind: ((address_space, data)[kind], -1),
    )
    monkeypatch.setattr(memory.sys, "platform", "linux")
    monkeypatch.setitem(sys.modules, "resource", resource)
    monkeypatch.setattr(
        psutil.Process, "memory_info", lambda self: SimpleNamespace(vms=2 * GB, data=GB)
    )
    assert memory.available_bytes() == room
