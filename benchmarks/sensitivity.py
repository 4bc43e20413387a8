"""The cost and the accuracy of a sensitivity table of 20 values on a mixed model, against one `estimate`.

    python -m benchmarks.sensitivity

Each measurement is the first call of a new process, and then a second call in that process.
"""

import argparse
import json
import subprocess
import sys
import time

import numpy as np

import evidencecv

from .zoo.mixed import model, truth

SCALES = np.geomspace(0.1, 2.0, 20)


def measure(argument):
    seconds, rows = [], []
    for seed in range(2):
        started, options = time.perf_counter(), {"seed": seed, "progress_bar": False}
        if argument == "estimate":
            evidencecv.estimate(model, **options)
        else:
            table = evidencecv.sensitivity(model, vary={argument: SCALES}, **options)
            rows.append(table[["log_evidence", "std_error", "reliable"]].to_numpy(float).tolist())
        seconds.append(time.perf_counter() - started)
    return seconds, rows


def main():
    def apart(argument):
        command = [sys.executable, "-m", "benchmarks.sensitivity", "--measure", argument]
        return map(np.array, json.loads(subprocess.run(command, capture_output=True, check=True).stdout))

    single, _ = apart("estimate")
    print(f"one estimate: {single[0]:.1f} s at first, {single[1]:.1f} s later")
    for argument in ("effect_scale", "spread_scale"):
        seconds, rows = apart(argument)
        errors, ratios = rows[..., 0] - [truth(**{argument: scale}) for scale in SCALES], seconds / single
        print(
            f"{argument}: {seconds[0]:.1f} s at first ({ratios[0]:.1f} times), {seconds[1]:.1f} s later "
            f"({ratios[1]:.1f} times); largest error {np.abs(errors).max():.4f}, or "
            f"{np.abs(errors / rows[..., 1]).max():.1f} standard errors; {rows[..., 2].mean():.0%} reliable"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    print(json.dumps(measure(chosen))) if (chosen := parser.parse_args().measure) else main()
