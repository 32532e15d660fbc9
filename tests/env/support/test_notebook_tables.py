from chlamydia_env.support.notebook_tables import html_table


def test_text_stays_text():
    table = html_table("<b>", [["<script>", "$x$"]], header=["a & b", 1])
    assert "<b>" not in table and "<script>" not in table and "$x$" not in table
    assert "<th>a &amp; b</th><th>1</th>" in table and "<td>&lt;script&gt;</td>" in table
