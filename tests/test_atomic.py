import errno
import os
import stat

import pytest

from keras_aen.atomic import replacing


def write(path):
    with replacing(path) as scratch:
        scratch.write_text("new")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode_and_its_link(tmp_path, mode):
    (tmp_path / "file").touch()
    (tmp_path / "file").chmod(mode)
    (tmp_path / "link").symlink_to("file")
    write(tmp_path / "link")
    assert (tmp_path / "file").read_text() == "new"
    assert stat.S_IMODE((tmp_path / "file").stat().st_mode) == mode


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP])
def test_a_file_system_that_cannot_sync_is_written(tmp_path, monkeypatch, code):
    def refuse(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", refuse)
    write(tmp_path / "file")
    assert (tmp_path / "file").read_text() == "new"


def test_a_pipe_is_left_alone(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(FileExistsError, match="ordinary file"):
        write(tmp_path / "pipe")


def test_a_file_does_not_take_a_folders_place(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        write(tmp_path)


@pytest.mark.parametrize(("platform", "is_private"), [("linux", True), ("win32", False)])
def test_the_scratch_folder_is_private_unless_files_would_inherit_that(
    tmp_path, monkeypatch, platform, is_private
):
    modes = []
    mkdir = os.mkdir
    monkeypatch.setattr("sys.platform", platform)
    monkeypatch.setattr(os, "mkdir", lambda path, mode: (modes.append(mode), mkdir(path, mode)))
    write(tmp_path / "file")
    assert (0o700 in modes) == is_private
