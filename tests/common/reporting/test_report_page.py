import pytest

from edgesteer_common.errors import UserError
from edgesteer_common.reporting.report_page import Download, Figure, Heading, Paragraph, Table, render_page, write_page

MARKUP = '"><img src=x>'


def test_text_stays_text_in_every_block():
    blocks = [Heading(MARKUP), Paragraph(MARKUP), Table([MARKUP], [[MARKUP]], MARKUP), Figure("", MARKUP)]
    page = render_page(MARKUP, [*blocks, Download(MARKUP)])
    assert "<img" not in page
    assert page.count("&lt;img src=x&gt;") == 10


def test_figures_and_their_script_are_inside_the_page():
    page = render_page("t", [Figure("<svg></svg>")], script='draw("</script>")')
    assert "<svg></svg>" in page
    assert r'<script>draw("<\/script>")</script>' in page


def test_numbers_are_rounded_for_reading():
    page = render_page("t", [Table(["a", "b", "c"], [[0.123456, 12345.6, None]])])
    assert all(f">{text}<" in page for text in ("0.1235", "12,346", "–"))


def test_a_place_that_cannot_be_written_gets_a_message(tmp_path):
    with pytest.raises(UserError, match="cannot write the report"):
        write_page(tmp_path / "missing" / "report.html", "t", [])
