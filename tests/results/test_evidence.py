import subprocess
import sys
from dataclasses import replace
from math import inf

import pytest

from evidencecv.errors import EvidenceWarning
from evidencecv.results.display import with_error


def test_interval_uses_students_t(result):
    low, high = result.interval(0.95)
    assert (low + high) / 2 == pytest.approx(result.log_evidence)
    assert (high - low) / 2 / result.std_error == pytest.approx(2.0395, abs=1e-4)  # tabulated, 31 degrees of freedom


@pytest.mark.parametrize("level", [0, 1, 95, "0.9", float("nan")])
def test_interval_refuses_a_bad_level(result, level):
    with pytest.raises(ValueError, match="`level`"):
        result.interval(level)


def test_a_result_without_a_value_still_prints(result):
    empty = replace(result, log_evidence=-inf, std_error=inf, reliable=False, warnings=["Nothing was found."])
    assert empty.interval() == (-inf, inf)
    assert all(words in repr(empty) for words in ("-inf", "NOT RELIABLE", "Nothing was found."))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(-348.64881, 0.00234, "-348.6488 +/- 0.0023"), (-1234.5, 25.0, "-1234 +/- 25"), (1.0, inf, "1.00 +/- inf")],
)
def test_digits_follow_the_error(value, error, text):
    assert with_error(value, error) == text


def test_html_escapes_site_names(result):
    html = replace(result, warnings=["site '<script>' is odd"])._repr_html_()
    assert "<script>" not in html
    assert "&lt;script&gt;" in html


def test_the_posterior_of_an_unreliable_result_warns(result):
    unreliable = replace(result, reliable=False)
    with pytest.warns(EvidenceWarning, match="unreliable"):
        unreliable.posterior_samples(10)
    with pytest.warns(EvidenceWarning, match="unreliable"):
        unreliable.expectation(lambda sites: sites["total"])


def test_import_loads_no_heavy_library():
    heavy = "{'arviz', 'matplotlib', 'pandas', 'dask', 'distributed'}"
    code = f"import sys, evidencecv; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
