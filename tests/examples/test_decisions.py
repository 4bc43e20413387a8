"""The notebook and the comparison script, run as a reader would run them."""

import re
import runpy
import sys
from pathlib import Path

import nbclient
import nbformat
from matplotlib import pyplot

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_script_finds_the_flood(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["compare_dipper.py", str(tmp_path / "dipper.png")])
    table = runpy.run_path(str(EXAMPLES / "compare_dipper.py"))["table"]
    pyplot.close("all")
    probability = re.search(r"Flood against constant: probability (\S+)", capsys.readouterr().out)[1]
    assert abs(float(probability) - 0.797) < 0.005
    assert list(table.index) == ["flood", "constant", "yearly"]
    assert table["reliable"].all()
    assert (tmp_path / "dipper.png").read_bytes().startswith(b"\x89PNG")


def test_the_notebook_reaches_the_decision_that_it_describes():
    notebook = nbformat.read(EXAMPLES / "model_to_decision.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(*table.index, table['reliable'].all())"))
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": EXAMPLES.parent}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert printed.endswith("line curve flat True\n")
    assert printed.count("the evidence for the first model") == 3
    assert "EvidenceWarning" not in printed
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 5
