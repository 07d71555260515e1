from diffgraph_fast.helpers.text import aligned, visible


def test_controls_are_escaped_and_letters_are_not():
    assert visible("a\x1b[2J\r\n\x9b\u202e") == r"a\x1b[2J\r\n\x9b\u202e"
    assert visible("é 温度\u3000a\u200cb") == "é 温度\u3000a\u200cb"


def test_wide_and_combining_letters_line_up():
    rows = [("温度", "1"), ("e\u0301", "22"), ("abcde", "3")]
    assert aligned(rows, text_columns=1).splitlines() == ["温度    1", "e\u0301      22", "abcde   3"]


def test_one_long_name_is_kept_whole_without_widening_the_rest():
    short, long = aligned([("a", "1"), ("b" * 300, "2")], text_columns=1).splitlines()
    assert len(short) < 50
    assert long == "b" * 300 + "  2"
