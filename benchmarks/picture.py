"""Draw the README's picture from the HPO example.

python benchmarks/picture.py docs/images/overview.png
"""

import sys

from matplotlib.figure import Figure

import smile_pyro as smile
from smile_pyro.data.hpo import hpo_study

if __name__ == "__main__":
    data, answers = hpo_study()
    result = smile.fit(data)
    figure = Figure(figsize=(13.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1))
    smile.plots.plot_neighborhood(result, result.mapping()["probability_2"].idxmax(), ax=left)
    smile.plots.plot_reliability(result, answers, ax=right)
    figure.savefig(sys.argv[1], dpi=90)
