import os

import pytest

from smile_pyro.errors import InputError
from smile_pyro.formats.files import atomic_write, check_writable, locked


def test_a_file_appears_whole_and_is_replaced_only_when_asked(tmp_path):
    path = tmp_path / "new" / "a.csv"
    with atomic_write(path, overwrite=False) as temporary:
        temporary.write_text("first")
        assert temporary.suffix == ".csv" and not path.exists()
    path.chmod(0o600)
    with pytest.raises(InputError, match="already exists"):
        check_writable(path, overwrite=False)
    with atomic_write(path, overwrite=True) as temporary:
        temporary.write_text("second")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("second", 0o600)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), InputError)],
)
def test_an_interrupted_write_keeps_the_earlier_file(failure, raised, tmp_path):
    (path := tmp_path / "a.csv").write_text("first")
    with pytest.raises(raised), atomic_write(path, overwrite=True) as temporary:
        temporary.write_text("half")
        raise failure
    assert [file.read_text() for file in tmp_path.iterdir()] == ["first"]


def test_a_file_that_appears_during_the_write_is_kept(tmp_path):
    path = tmp_path / "a.csv"
    with pytest.raises(InputError, match="already exists"), atomic_write(path, overwrite=False) as temporary:
        temporary.write_text("ours")
        path.write_text("theirs")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


def test_an_unwritable_place_is_found_without_leaving_anything(tmp_path):
    check_writable(tmp_path / "new" / "a.csv", overwrite=False)
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "file").touch()
    for path, cause in ((tmp_path, "is a folder"), (tmp_path / "file" / "a.csv", "Cannot write")):
        with pytest.raises(InputError, match=cause):
            check_writable(path, overwrite=True)


def test_a_folder_takes_one_run_at_a_time(tmp_path):
    folder = tmp_path / "new" / "out"
    with locked(folder), pytest.raises(InputError, match="Another run"), locked(folder):
        pass
    with locked(folder):
        pass
    assert list(tmp_path.iterdir()) == []


def test_the_part_file_of_a_dead_process_is_removed_and_a_live_one_s_is_kept(tmp_path):
    with atomic_write(tmp_path / "a.csv", overwrite=False) as live:
        live.write_text("a")
        dead = live.with_name(live.name.replace(f"-{os.getpid()}-", f"-{2**22 + 1}-"))
        dead.write_text("half")
        with atomic_write(tmp_path / "b.csv", overwrite=False) as other:
            other.write_text("b")
        assert live.exists() and not dead.exists()
