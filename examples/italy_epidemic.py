"""The reproduction number of COVID-19 in one Italian province, from private daily counts.

    python examples/italy_epidemic.py italy_covid_provinces.csv [province] [plot.png]

The file is the provincial table of the Dipartimento della Protezione Civile
(github.com/pcm-dpc/COVID-19, CC BY 4.0). One case adds 1 to one day's count, so
``bound=1, norm=1`` hides it. The plot shows only the release, so it is private too.
"""

import argparse
import csv
from collections import defaultdict
from pathlib import Path

import control as ct
import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from italy_cases import BUDGET, CREDIT

import dpcontrol as dpc

FIRST_PLACEHOLDER = 800  # Codes from here on stand for cases of no known province.


def provincial_cases(path):
    """The days, and each province's new cases. A day with a downward correction counts as 0."""
    totals = defaultdict(dict)
    with Path(path).open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if int(row["codice_provincia"]) < FIRST_PLACEHOLDER:
                totals[row["denominazione_provincia"]][row["data"][:10]] = int(row["totale_casi"])
    days = sorted(next(iter(totals.values())))
    cases = {name: np.diff([own[day] for day in days]).clip(0) for name, own in totals.items()}
    return np.array(days[1:], dtype="datetime64[D]"), cases


def next_day(t, x, noise, params):
    """The exposed turn infectious after 3 days, and stay so for 5. A few come from outside.

    The states are logarithms, so that every state that the filter may try is a possible one.
    """
    exposed, infectious, reproduction = np.exp(x)
    return [
        np.log(2 / 3 * exposed + reproduction * infectious / 5 + 0.1) + 0.05 * noise[0],
        np.log(exposed / 3 + 4 / 5 * infectious),
        x[2] + 0.04 * noise[1],
    ]


def reported(t, x, noise, params):
    """Those who turn infectious, give or take counting noise and 40% for uneven reporting."""
    cases = np.exp(x[0]) / 3
    return cases + np.sqrt(cases + (0.4 * cases) ** 2) * noise[2]


def epidemic_query():
    epidemic = ct.nlsys(
        next_day,
        reported,
        states=["log exposed", "log infectious", "log R"],
        inputs=["outbreaks", "behaviour", "reporting"],
        outputs="cases",
        dt=True,
    )
    return dpc.NonlinearStateQuery(
        epidemic,
        lambda x: [np.exp(x[0]) / 3, np.exp(x[2])],
        bound=1,
        norm=1,
        initial_state=np.log([10, 10, 1]),
        initial_covariance=[1, 1, 0.25],
        labels=["new cases", "reproduction number"],
    )


def plot(days, province, released, smoothed):
    figure, axes = plt.subplots(2, sharex=True, figsize=(9, 6.5), layout="constrained")
    axes[0].plot(days, released.channel[0], ".", color="0.6", markersize=3, label="noisy count")
    axes[1].axhline(1, color="0.6")
    for row, panel in enumerate(axes):
        for estimate, color, name in (released, "C0", "each day"), (smoothed, "C1", "afterwards"):
            values, reach = estimate.outputs[row], 1.96 * estimate.std[row]
            panel.plot(days, values, color=color, label=f"estimated {name}, with 95% band")
            panel.fill_between(days, values - reach, values + reach, color=color, alpha=0.2, lw=0)
        panel.set(ylabel=released.output_labels[row].capitalize(), ylim=(0, None))
    axes[0].legend(loc="upper right")
    axes[1].xaxis.set_major_formatter(mdates.ConciseDateFormatter(mdates.MonthLocator()))
    figure.suptitle(
        f"COVID-19 in the province of {province}, hiding any one case "
        f"(epsilon = {BUDGET.epsilon:g}, delta = {BUDGET.delta:g})"
    )
    figure.supxlabel(CREDIT, fontsize="small")
    return figure


def main(path, province, image, rng=None):
    """Save the plot, and return the release."""
    days, cases = provincial_cases(path)
    if province not in cases:
        raise SystemExit(f"no province is named {province!r}; choose from {', '.join(cases)}")
    mechanism = dpc.design(epidemic_query(), BUDGET)
    print(mechanism)
    released = mechanism.release(cases[province][None], rng=rng)
    plot(days, province, released, mechanism.smooth(released)).savefig(image, dpi=120)
    return released


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the provincial table, as CSV")
    parser.add_argument("province", nargs="?", default="Bergamo")
    parser.add_argument("image", nargs="?", default="italy_epidemic.png", help="the plot to write")
    main(**vars(parser.parse_args()))
