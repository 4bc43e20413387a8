"""Run measurements in fresh processes, and keep their results in a JSON file."""

import json
import os
import platform
import subprocess
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .child import MARK, Record

ROOT = Path(__file__).parents[2]


class Store:
    """For each section, a list of rows: `task`, `arguments`, `setting` and `result`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.sections: dict[str, list[Record]] = json.loads(path.read_text()) if path.exists() else {}

    def select(self, section: str, task: str | None = None, **arguments: Any) -> list[Record]:
        """The rows that did not fail, of this task and with these arguments. None asks for an absent argument."""
        return [
            row
            for row in self.sections.get(section, [])
            if task in (None, row["task"])
            and "failed" not in row["result"]
            and all(row["arguments"].get(name) == value for name, value in arguments.items())
        ]

    def has(self, section: str, task: str, arguments: Record) -> bool:
        """Whether this measurement is done. One that was capped counts until a longer cap is asked for."""
        return any(
            _identity(row["arguments"]) == _identity(arguments)
            and row["result"].get("capped_at", float("inf")) >= arguments.get("cap", 0)
            for row in self.select(section, task)
        )

    def add(self, section: str, task: str, arguments: Record, result: Record) -> None:
        rows = [
            row
            for row in self.sections.get(section, [])
            if (row["task"], _identity(row["arguments"])) != (task, _identity(arguments))
        ]
        self.sections[section] = [
            *rows,
            {"task": task, "arguments": arguments, "setting": _setting(), "result": result},
        ]
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".part")
        draft.write_text(json.dumps(self.sections, indent=1) + "\n")
        draft.replace(self.path)

    def forget(self, section: str, tasks: list[tuple[str, Record]]) -> None:
        """Drop the section's rows of these tasks and models, whatever their other arguments."""
        stale = {(task, arguments.get("model")) for task, arguments in tasks}
        rows = self.sections.get(section, [])
        self.sections[section] = [row for row in rows if (row["task"], row["arguments"].get("model")) not in stale]


def measure(python: str, task: str, arguments: Record, timeout: float) -> Record:
    """The task's record from a new process, or `{"failed": reason}`."""
    command = [python, "-m", f"{__package__}.child", task, json.dumps(arguments)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}  # a cold call must really compile
    try:
        child = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        return {"failed": f"no result after {timeout:g} s"}
    for line in child.stdout.splitlines():
        if line.startswith(MARK):
            return json.loads(line.removeprefix(MARK))
    return {"failed": child.stderr.strip()[-1500:] or f"exit status {child.returncode}"}


def _identity(arguments: Record) -> Record:
    return {name: value for name, value in arguments.items() if name != "cap"}


def _setting() -> str:
    import joblib

    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpyro"))
    cores = f"{joblib.cpu_count()} of {os.cpu_count()} {platform.machine()} cores"
    return f"{cores}, Python {platform.python_version()}, {libraries}"
