"""The Python in the README and the guides, run as a reader would run it: each page from top to bottom."""

import re
import runpy
from contextlib import chdir
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from numpyro import handlers, sample

import evidencecv
from benchmarks.zoo import mixed

ROOT = Path(__file__).parents[2]
MIXED_MODELS = ROOT / "docs" / "latents.md"


def blocks(page, language="python"):
    """Those that need Bambi count only where it is installed."""
    found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [block for block in found if find_spec("bambi") or not re.search("import (bambi|pymc)", block)]


def run_page(page, folder):
    """Return the names that the page defines. Any file that it writes goes to `folder`."""
    (script := folder / "page.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    try:
        with chdir(folder):
            return runpy.run_path(str(script), run_name="__main__")
    finally:
        pyplot.close("all")


def words(output):
    return re.sub(r"[-\d.,]+", "", output).split()


GUIDES = [page.name for page in sorted(ROOT.glob("docs/*.md")) if "evidencecv." in "".join(blocks(page))]


@pytest.mark.filterwarnings("error::evidencecv.EvidenceWarning")
@pytest.mark.parametrize("page", GUIDES)
def test_a_page_runs_and_its_results_are_reliable(page, tmp_path):
    found = run_page(ROOT / "docs" / page, tmp_path).values()
    results = [each for each in found if isinstance(each, evidencecv.Evidence | evidencecv.Integral)]
    results += [
        each for table in found if hasattr(table, "to_numpy") for each in table.attrs.get("results", {}).values()
    ]
    results += [table for table in found if "reliable" in getattr(table, "columns", ())]
    assert results and all(np.all(getattr(result, "reliable", True)) for result in results)


@pytest.mark.sweep
@pytest.mark.parametrize("rows", re.findall(r"</code> \| `(.*)` \|", MIXED_MODELS.read_text(encoding="utf-8")))
def test_each_formula_of_lme4_has_a_model_that_runs(rows):
    page = {}
    exec(blocks(MIXED_MODELS)[0], page)

    def model(y=None):
        return sample("y", eval(rows, page), obs=y)

    result = evidencecv.estimate(model, np.asarray(handlers.seed(model, 0)()), tol=0.03, progress_bar=False)
    assert result.reliable and "subject" in result.diagnostics.integrated_out


def test_the_readme_prints_what_it_shows(tmp_path, capsys):
    result = (names := run_page(ROOT / "README.md", tmp_path))["result"]
    if find_spec("bambi"):
        (factor, error, _), truth = names["factors"].iloc[0], mixed.truth() - mixed.truth_with_no_effect()
        assert abs(factor - truth) < 4 * error
    (shown,), printed = blocks(ROOT / "README.md", "text"), capsys.readouterr().out
    value, error = map(float, re.search(r"(\S+) \+/- (\S+)", shown).groups())
    assert abs(result.log_evidence - mixed.truth()) < 4 * result.std_error
    assert abs(value - mixed.truth()) < 4 * error
    assert words(printed) == words(shown)


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^::: evidencecv\.(\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(evidencecv.__all__)
