"""On a file system without flock, a folder is still never shared, and never stays blocked."""

import errno
import os
import socket

import pytest

from unfolded import UnfoldedError
from unfolded.runs import folder

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def without_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(folder, "LEASE_SECONDS", 0.2)


def test_a_folder_in_use_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "LEASE_SECONDS", 60)  # So that a slow machine cannot outlast it.
    monkeypatch.setattr(folder, "WAITING_SECONDS", 0.05)
    with (
        folder.locked(tmp_path),
        pytest.raises(UnfoldedError, match="Another run"),
        folder.locked(tmp_path),
    ):
        pass
    assert not list(tmp_path.iterdir())


def test_what_a_killed_run_left_on_another_node_blocks_nothing(tmp_path):
    with folder.locked(tmp_path):
        left = {path: path.read_text("utf-8") for path in tmp_path.iterdir()}
    assert any(socket.gethostname() in text for text in left.values())
    for path, text in left.items():
        path.write_text(text.replace(socket.gethostname(), "another-node"), "utf-8")
    with folder.locked(tmp_path):
        assert not any("another-node" in path.read_text("utf-8") for path in tmp_path.iterdir())
    assert not list(tmp_path.iterdir())


def test_the_marker_of_an_earlier_release_blocks_nothing(tmp_path):
    (tmp_path / ".lock").write_text("4711\nanother-node\n", "utf-8")
    with folder.locked(tmp_path):
        pass
    assert not list(tmp_path.iterdir())
