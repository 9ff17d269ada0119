"""Saving over a file keeps its permissions."""

import os
import stat
import struct
import sys

import cvxpy as cp
import numpy as np
import pytest

import gaugeopt
from gaugeopt import command

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
needs_root = pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="only root may")
STRANGER = 54321


def mode_of(file):
    return stat.S_IMODE(os.stat(file).st_mode)


def refuse(*arguments):
    raise PermissionError


@pytest.fixture(scope="module")
def result():
    return gaugeopt.solve(cp.Problem(cp.Minimize(cp.norm1(cp.Variable(2) - 1))))


@pytest.fixture
def path(tmp_path):
    umask = os.umask(0o022)
    (tmp_path / "result.npz").touch()
    yield tmp_path / "result.npz"
    os.umask(umask)


@pytest.mark.parametrize(
    "mode", [0o600, pytest.param(0o400, marks=needs_root), 0o640, 0o666, 0o755], ids=oct
)
def test_the_mode_is_kept_and_is_never_wider(mode, path, result, monkeypatch):
    seen, savez = [], np.savez

    def watched(file, **contents):
        seen.append(mode_of(file.fileno()))
        savez(file, **contents)

    monkeypatch.setattr(np, "savez", watched)
    path.chmod(mode)
    (link := path.with_name("link")).symlink_to(path)
    gaugeopt.save(result, link)
    assert seen == [mode & 0o600] and mode_of(path) == mode and link.is_symlink()
    assert gaugeopt.load(path).value == result.value


def test_a_new_file_follows_the_umask(path, result):
    gaugeopt.save(result, path.with_name("new.npz"))
    assert mode_of(path.with_name("new.npz")) == 0o644


def test_a_file_system_without_modes_is_still_written(path, result, monkeypatch):
    monkeypatch.setattr(os, "fchmod", refuse)
    gaugeopt.save(result, path)
    assert mode_of(path) == 0o600 and gaugeopt.load(path).value == result.value


@needs_root
def test_the_owner_and_group_are_kept(path, result):
    os.chown(path, STRANGER, STRANGER)
    gaugeopt.save(result, path)
    assert (path.stat().st_uid, path.stat().st_gid) == (STRANGER, STRANGER)


@needs_root
@pytest.mark.parametrize(("old", "new"), [(0o640, 0o600), (0o664, 0o644), (0o604, 0o600)])
def test_another_group_gains_nothing(old, new, path, result, monkeypatch):
    os.chown(path, -1, STRANGER)
    path.chmod(old)
    monkeypatch.setattr(os, "fchown", refuse)
    gaugeopt.save(result, path)
    assert mode_of(path) == new


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's access lists")
@pytest.mark.parametrize("kind", ["access", "default"])
def test_an_access_list_is_kept_and_none_is_inherited(kind, path, result):
    # The tags are the owner, a named user, the group, the mask and the others.
    entries = [(1, 6, -1), (2, 4, STRANGER), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    listing = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path if kind == "access" else path.parent, f"system.posix_acl_{kind}", listing)
    except OSError:
        pytest.skip("this file system has no access lists")

    def permissions():
        return mode_of(path), {name: os.getxattr(path, name) for name in os.listxattr(path)}

    before = permissions()
    gaugeopt.save(result, path)
    assert permissions() == before


def as_a_user(path, mode):
    """Answer `os.access` by the owner's bits, which do not bind root."""
    return not mode & os.W_OK or bool(os.stat(path).st_mode & stat.S_IWUSR)


TARGETS = {
    "read-only": lambda path: path.touch(0o444),
    "pipe": lambda path: os.mkfifo(path),
    "socket": lambda path: os.mknod(path, stat.S_IFSOCK | 0o600),
    "device": lambda path: os.mknod(path, stat.S_IFCHR | 0o600, os.stat(os.devnull).st_rdev),
    "names a folder": lambda path: path.mkdir(),
    "symbolic links": lambda path: path.symlink_to(path),
}


@pytest.mark.parametrize("name", ["target", "link"])
@pytest.mark.parametrize("cause", TARGETS)
def test_only_a_writable_file_is_replaced(cause, name, result, tmp_path, monkeypatch, capsys):
    try:
        TARGETS[cause](tmp_path / "target")
    except PermissionError:
        pytest.skip("this user cannot make one")
    (tmp_path / "link").symlink_to("target")
    monkeypatch.setattr(os, "access", as_a_user)
    before = {path: path.lstat().st_ino for path in tmp_path.iterdir()}
    table = gaugeopt.observations(np.eye(2))
    for thing in result, table.predictor(np.eye(2)):
        with pytest.raises(OSError, match=f"{cause}.*{name}'$"):
            gaugeopt.save(thing, tmp_path / name)
    assert command.main(["unread.dat-s", "--save", str(tmp_path / name)]) == 8
    assert cause in capsys.readouterr().err
    assert {path: path.lstat().st_ino for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["new/", "new/.", "result.npz/"])
def test_the_name_of_a_folder_never_becomes_a_file(name, path, result):
    with pytest.raises(IsADirectoryError):
        gaugeopt.save(result, f"{path.parent}/{name}")
    assert list(path.parent.iterdir()) == [path] and not path.read_bytes()
