import csv
import errno
import io

import pytest

from chlamydia_env.files import atomic_write
from chlamydia_env.tables import as_csv, as_latex, as_markdown


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")
    with pytest.raises(OSError, match="kept"), atomic_write(path) as file:
        file.write(b"new")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_users_text_stays_text():
    rows = [["name", "n"], ["=a|b_c%<i>", -1]]
    assert list(csv.reader(io.StringIO(as_csv(rows))))[1] == ["'=a|b_c%<i>", "-1"]
    assert as_markdown(rows).splitlines()[2] == r"| =a\|b\_c%\<i\> | -1 |"
    assert r"=a\textbar{}b\_c\%\textless{}i\textgreater{} & -1 \\" in as_latex(rows)
