import os
from pathlib import Path

import pytest

from relay_agents import files


def test_a_write_that_fails_leaves_the_earlier_file_and_no_draft():
    files.write_file("a.txt", "earlier")
    with pytest.raises(FileExistsError):
        files.write_file("a.txt", "later")

    def fail_halfway():
        with files.atomic_file("a.txt", overwrite=True) as draft:
            draft.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_halfway()
    assert (os.listdir(), Path("a.txt").read_text()) == (["a.txt"], "earlier")


def test_a_folder_is_replaced_whole_or_not_at_all():
    def fill(name, fail=False):
        with files.atomic_folder("out", overwrite=True) as draft:
            (draft / name).touch()
            if fail:
                raise KeyboardInterrupt

    fill("first")
    with pytest.raises(KeyboardInterrupt):
        fill("second", fail=True)
    assert os.listdir("out") == ["first"]
    fill("third")
    assert (os.listdir(), os.listdir("out")) == (["out"], ["third"])


def test_the_current_folder_is_never_replaced():
    with pytest.raises(FileExistsError, match="current folder"):
        files.check_folder(".", overwrite=True)


@pytest.mark.parametrize("write", [files.atomic_file, files.atomic_folder])
def test_the_next_write_removes_the_draft_of_a_killed_one_and_of_no_other_file(write):
    killed, other = write("out.csv"), files.atomic_file("other.csv")
    killed.__enter__().touch()  # and it never gets to clean up
    with other as draft:
        draft.touch()
        with write("out.csv") as again:
            again.touch()
    assert sorted(os.listdir()) == ["other.csv", "out.csv"]
