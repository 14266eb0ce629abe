import re

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from edgesteer_common.config.values import Address
from edgesteer_common.names import ID_PATTERN, Name, name_id

names = st.text(min_size=1, max_size=64).filter(lambda text: text.isprintable() and text.strip())


@given(names, names)
@example("x" * 63 + "1", "x" * 63 + "2")
@example("工場" * 31 + "1", "工場" * 31 + "2")
@example("a b", "a_20b")
@example("Straße", "STRASSE")
def test_ids_are_plain_and_tell_names_apart(one, other):
    assert re.match(ID_PATTERN, name_id(one))
    assert (name_id(one) == name_id(other)) == (Name.parse(one).casefold() == Name.parse(other).casefold())


def test_letter_case_and_the_way_an_accent_is_stored_do_not_matter():
    assert Name.parse("KÖLN ").id == Name.parse("Ko\u0308ln").id == "k_c3_b6ln"
    assert name_id("a/+#") == "a_2f_2b_23" != name_id("a_2f_2b_23")


@pytest.mark.parametrize("text", ["", " ", "two\nlines", "x" * 65, "nul\0", 7])
def test_what_is_no_name_is_refused(text):
    with pytest.raises(ValueError, match=r"name|printable"):
        Name.parse(text)


@given(st.text(max_size=12) | st.from_regex(r"[a-zß;/ \]\[:%.]{1,6}:[0-9]{1,2}", fullmatch=True))
def test_an_address_holds_nothing_that_a_config_could_misread(text):
    try:
        address = Address.parse(text)
    except ValueError as error:
        assert "host:port" in str(error)
    else:
        assert re.fullmatch(r"([a-z0-9_.-]+|\[[0-9a-f:.]+\]):\d+", address)
