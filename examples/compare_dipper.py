"""Did the flood of 1983 lower the survival of European dippers? Three capture-recapture models, compared.

Give a file name, as in `python examples/compare_dipper.py dipper.png`, to save a picture of the comparison too.
"""

import sys

import evidencecv
from evidencecv.models import dipper

models = {"constant": dipper.constant_model, "flood": dipper.flood_model, "yearly": dipper.model}
table = evidencecv.compare(models, dipper.load_data())
print(table.to_string(float_format="{:.5f}".format), end="\n\n")

results = table.attrs["results"]
pair = evidencecv.compare({name: results[name] for name in ("flood", "constant")}).loc["flood"]
print(f"Flood against constant: probability {pair['probability']:.5f} +/- {pair['probability_error']:.5f}")
print(evidencecv.bayes_factor(results["flood"], results["constant"]))

drop = results["flood"].expectation(lambda sites: sites["survival"][0] - sites["survival"][1])
print(f"In the flood model, survival falls by {drop.value:.5f} +/- {drop.std_error:.5f} (posterior mean)")

if len(sys.argv) > 1:
    evidencecv.plot_compare(table).figure.savefig(sys.argv[1], dpi=150)
