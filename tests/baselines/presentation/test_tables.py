import csv
import io

from chlamydia_baselines.presentation.tables import as_csv, as_markdown


def test_users_text_stays_text():
    rows = [["name", "n"], ["=a|b_c%<i>", -1]]
    assert list(csv.reader(io.StringIO(as_csv(rows))))[1] == ["'=a|b_c%<i>", "-1"]
    assert as_markdown(rows).splitlines()[2] == r"| =a\|b\_c%\<i\> | -1 |"
