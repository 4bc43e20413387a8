import runpy
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_a_stopped_study_resumes_without_repeating_work(tmp_path):
    run_jobs = runpy.run_path(str(EXAMPLES / "paper" / "runner.py"))["run_jobs"]
    log, jobs, calls = tmp_path / "runs.jsonl", [("cell", run) for run in range(5)], []

    def work(_, run):
        calls.append(run)
        return {"square": run**2}

    run_jobs(jobs[:3], work, log)
    log.write_bytes(log.read_bytes()[:-4])  # stopped while writing the third run
    assert run_jobs(jobs, work, log)["cell", "square"].tolist() == [0, 1, 4, 9, 16]
    assert run_jobs(jobs[:2], work, log)["cell", "square"].tolist() == [0, 1]
    assert calls == [0, 1, 2, 2, 3, 4]


def test_the_synthetic_study_writes_its_tables_and_plot(tmp_path):
    command = [sys.executable, EXAMPLES / "paper" / "synthetic.py", "--runs", "2", "--out", tmp_path]
    subprocess.run(command, check=True, capture_output=True, timeout=600)
    tables = (tmp_path / "synthetic.md").read_text()
    assert tables.count("| LSLASSOX |") == 4 and "36,813" in tables
    for name in ("paper-synthetic.png", "paper-synthetic-ratios.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


def test_stein_controls_agree_with_quadrature(capsys):
    runpy.run_path(str(EXAMPLES / "stein_controls.py"), run_name="__main__")
    quadrature, plain, _, stein = (line[18:].split() for line in capsys.readouterr().out.splitlines())
    assert float(stein[0]) == pytest.approx(float(quadrature[0]), abs=4 * float(stein[2]))
    assert float(stein[2]) < float(plain[2]) / 5
