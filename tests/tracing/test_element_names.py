import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evidencecv import ModelError
from evidencecv.tracing.element_names import element_name, parsed_element
from evidencecv.tracing.plates import Labelled

LABELS = Labelled({"u": ("town", "dose"), "v": (None, "dose")}, {"town": ["a, b", "c]"], "dose": [0.5, 1.0, 2.0]})


@pytest.mark.parametrize(
    ("name", "index"),
    [("u[a, b, 0.5]", (0, 0)), ("u[c],2]", (1, 2)), ("u[1, 1]", (1, 1)), ("v[7, 2.0]", (7, 2)), ("v[3, 0]", (3, 0))],
)
def test_labels_come_first_and_then_positions(name, index):
    assert parsed_element(name, "uv", LABELS) == (name[0], index)


@pytest.mark.parametrize("name", ["u[d, 0.5]", "u[c], 0]", "v[-1, 0]"])
def test_an_unknown_label_is_refused_with_an_example(name):
    with pytest.raises(ModelError, match=r"Name one as in .\[.*0\.5\]"):
        parsed_element(name, "uv", LABELS)


def test_a_label_that_is_repeated_is_refused():
    with pytest.raises(ModelError, match="several elements"):
        parsed_element("w[a]", ["w"], Labelled({"w": ("k",)}, {"k": ["a", "a"]}))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.text("ab01[]", min_size=1), min_size=1, max_size=4, unique=True), min_size=1, max_size=3))
def test_each_name_is_read_back_as_its_element(axes):
    coords = {str(at): own for at, own in enumerate(axes)}
    labels = Labelled({"C(x)": tuple(coords)}, coords)
    for index in np.ndindex(*map(len, axes)):
        assert parsed_element(element_name("C(x)", index, labels), ["C", "C(x)"], labels) == ("C(x)", index)
