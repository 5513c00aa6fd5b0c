"""A private 7-day average and running total of Italy's COVID-19 cases.

    python examples/italy_cases.py italy_covid_provinces.csv [plot.png]

The file is the provincial table of the Dipartimento della Protezione Civile
(github.com/pcm-dpc/COVID-19, CC BY 4.0), with the columns `data` and `totale_casi`.

One case adds 1 to one day's count, so ``bound=1, norm=1`` hides it. A case that is reported and
later withdrawn is two such changes. The plot holds the exact counts to show the error; with
confidential data, publish the release alone.
"""

import argparse
import csv
from collections import Counter
from pathlib import Path

import control as ct
import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np

import dpcontrol as dpc

BUDGET = dpc.Budget(epsilon=1, delta=1e-5)
CREDIT = "Data: Dipartimento della Protezione Civile, github.com/pcm-dpc/COVID-19, CC BY 4.0"


def new_cases(path):
    """The days, and the national count of new cases on each."""
    totals = Counter()
    with Path(path).open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            totals[row["data"][:10]] += int(row["totale_casi"])
    days = sorted(totals)
    return np.array(days[1:], dtype="datetime64[D]"), np.diff([totals[day] for day in days])


def case_query():
    """Both statistics as outputs of one filter, so that one budget pays for both.

    The design minimises the sum of their errors, so it favours the total, whose error is larger.
    """
    statistics = ct.tf(
        [[np.ones(7) / 7], [[1, 0]]],
        [[[1, 0, 0, 0, 0, 0, 0]], [[1, -1]]],
        dt=True,
        outputs=["7-day average", "running total"],
    )
    return dpc.FilterQuery(statistics, bound=1, norm=1)


def plot(days, exact, private, plain):
    figure, axes = plt.subplots(2, 2, sharex=True, figsize=(11, 6.5), layout="constrained")
    for row, (values, errors) in enumerate(axes.T):
        values.plot(days, exact[row], color="0.75", linewidth=5, label="exact")
        values.plot(days, private.outputs[row], color="C0", label="private")
        values.set(title=private.output_labels[row].capitalize(), ylabel="cases")
        values.yaxis.set_major_formatter("{x:,.0f}")
        errors.axhline(0, color="0.75")
        errors.plot(days, plain.outputs[row] - exact[row], "C1", label="noise on each count")
        errors.plot(days, private.outputs[row] - exact[row], "C0", label="zero-forcing")
        errors.set(ylabel="error, cases")
        errors.xaxis.set_major_formatter(mdates.ConciseDateFormatter(mdates.MonthLocator()))
        errors.margins(y=0.2)
    axes[0, 0].legend(loc="upper right")
    axes[1, 0].legend(loc="upper right", ncols=2)
    figure.suptitle(
        f"New COVID-19 cases in Italy, hiding any one case "
        f"(epsilon = {BUDGET.epsilon:g}, delta = {BUDGET.delta:g})"
    )
    figure.supxlabel(CREDIT, fontsize="small")
    return figure


def main(path, image, rng=None):
    """Save the plot, and return the zero-forcing release."""
    days, cases = new_cases(path)
    query = case_query()
    mechanism = dpc.zero_forcing(query, BUDGET, horizon=len(days))
    private = mechanism.release(cases[None], rng=rng)
    print(mechanism)

    # For comparison only: publishing this too would spend the budget again.
    baseline = dpc.input_perturbation(query, BUDGET, horizon=len(days))
    plain = baseline.release(cases[None], rng=rng)
    print(f"With noise on each count, the predicted RMSE would be {baseline.rmse:.4g}")

    exact = ct.forced_response(query, inputs=cases, squeeze=True).outputs
    plot(days, exact, private, plain).savefig(image, dpi=120)
    return private


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the provincial table, as CSV")
    parser.add_argument("image", nargs="?", default="italy_cases.png", help="the plot to write")
    main(**vars(parser.parse_args()))
