import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpirecon.config.yaml_text import parse_yaml
from mpirecon.errors import InputError

NAMES = st.from_regex(r"[A-Za-z0-9_ä][a-z0-9]{0,4}", fullmatch=True)
PATHS = st.builds(
    lambda start, names: start + "\\".join(names) + "\\tf.h5",
    st.sampled_from(["C:\\", "\\\\", "..\\", ""]),
    st.lists(NAMES, min_size=1, max_size=3),
)


@pytest.mark.parametrize("path", [r"C:\Users\me\tf.h5", r"D:\data", r"C:\temp\new", "C:\\temp\\"])
def test_a_path_in_double_quotes_gets_the_right_advice(path):
    with pytest.raises(InputError, match=r"c\.yaml, line 2: .*single quotes"):
        parse_yaml(f'a: 1\nb: "{path}"\nc: 2\n', "c.yaml")


@given(PATHS)
def test_a_path_is_never_misread_and_the_advice_works(path):
    with pytest.raises(InputError, match="single quotes"):
        parse_yaml(f'b: "{path}"', "c.yaml")
    for text in (f"'{path}'", path, json.dumps(path)):
        assert parse_yaml(f"b: {text}", "c.yaml") == {"b": path}
