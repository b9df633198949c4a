"""The paper's Figures 1 to 5."""

from pathlib import Path
from typing import Any

import numpy as np
import pages
from simulation import Study

from stream_volagg.evaluation import AffineModel
from stream_volagg.files import read_table

STYLES = {
    "Time": {"color": pages.ORANGE, "linestyle": ":"},
    "State": {"color": pages.GREEN, "linestyle": "--"},
    "Aggregated": {"color": pages.BLUE, "linestyle": "-"},
    "Adaptive": {"color": pages.PURPLE, "linestyle": "-."},
}
TITLES = {"entropy": "entropy loss", "quadratic": "quadratic loss", "pe": "prediction error"}


def _label_decades(axis: Any) -> None:
    """Plain numbers on a logarithmic axis, with 2 and 5 as well if it is short."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 100 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _friday_yields(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """The last 1-, 5- and 10-year yields known on each Friday from 1962 to 2005."""
    names = ["DGS1", "DGS5", "DGS10"]
    table = read_table([data / "levels" / "treasury_daily.csv"], columns=names).table
    values = table.values[:, [table.names.index(name) for name in names]]
    whole = ~np.isnan(values).any(axis=1)
    days = table.time[whole].astype("datetime64[ns]")
    fridays = np.arange("1962-01-05", "2006-01-01", 7, dtype="datetime64[D]")
    return fridays, values[whole][np.searchsorted(days, fridays, side="right") - 1]


def localisation(data: Path) -> None:
    fridays, yields = _friday_yields(data)
    now = int(np.searchsorted(fridays, np.datetime64("2000-01-14")))
    level, changes = yields[now, 1], np.diff(yields[: now + 1], axis=0)
    figure = pages.canvas(8, 5.2)
    axes = figure.subplot_mosaic("aa;bc")
    for column, (label, colour) in enumerate(
        (("1 year", pages.PURPLE), ("5 years", pages.BLUE), ("10 years", pages.GREY))
    ):
        axes["a"].plot(fridays, yields[:, column], label=label, color=colour, linewidth=0.7)
    axes["a"].axvspan(fridays[now - 104], fridays[now], color=pages.ORANGE, alpha=0.25, linewidth=0)
    axes["a"].axhspan(level - 0.2, level + 0.2, color=pages.GREEN, alpha=0.35, linewidth=0)
    axes["a"].set(title="(a) Treasury yields", ylabel="%")
    axes["a"].legend(loc="upper left")
    near = np.abs(yields[:now, 1] - level) <= 0.2
    for key, chosen, name, title in (
        ("b", changes[-104:], "Time", "(b) The 104 weeks to 14 January 2000"),
        ("c", changes[near], "State", f"(c) {near.sum()} weeks with 5 years at {level:.2f} ± 0.2%"),
    ):
        long, short = chosen[:, 2], chosen[:, 0]
        ends = np.array([long.min(), long.max()])
        axes[key].scatter(long, short, s=8, color=STYLES[name]["color"])
        axes[key].plot(ends, np.polyval(np.polyfit(long, short, 1), ends), color="black")
        axes[key].set(title=title, xlabel="Change at 10 years", ylabel="Change at 1 year")
    axes["c"].sharex(axes["b"])
    axes["c"].sharey(axes["b"])
    axes["b"].autoscale()
    pages.save(figure, "paper-1")


def coefficients() -> None:
    years = np.linspace(0, 8, 100)
    intercept, slope = AffineModel().bond_coefficients(years)
    figure = pages.canvas(4.5, 2.6)
    axes = figure.subplots()
    axes.plot(years, intercept, color=pages.BLUE, label="A(τ)")
    axes.plot(years, slope, color=pages.ORANGE, linestyle="--", label="B(τ)")
    axes.set_xlabel("Maturity τ, years")
    axes.legend(loc="lower left")
    pages.save(figure, "paper-2")


def losses_by_week(study: Study) -> None:
    figure = pages.canvas(8, 4.8)
    grid = figure.subplots(2, 2, sharex=True).ravel()
    panels = [
        (score, measure)
        for score in ("entropy", "quadratic")
        for measure in (("Mean", np.nanmean), ("Standard deviation of", np.nanstd))
    ]
    for axes, letter, (score, (word, measure)) in zip(grid, "abcd", panels, strict=True):
        for name, style in STYLES.items():
            values = measure(study.series[score][name], axis=0)
            axes.plot(np.arange(1, len(values) + 1), values, label=name, **style)
        axes.set(title=f"({letter}) {word} {TITLES[score]}", yscale="log")
        _label_decades(axes.yaxis)
    figure.supxlabel("Week out of sample", fontsize=9)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    pages.save(figure, "paper-3")


def losses_by_path(study: Study) -> None:
    figure = pages.canvas(8, 5.2)
    *boxes, ratios = figure.subplots(2, 2).ravel()
    order = ("Time", "Aggregated", "State", "Adaptive")
    for axes, letter, score in zip(boxes, "abc", TITLES, strict=True):
        axes.boxplot(
            [study.by_path(score, name) for name in order],
            tick_labels=order,
            flierprops={"markersize": 2},
            medianprops={"color": pages.BLUE},
        )
        axes.set(title=f"({letter}) Mean {TITLES[score]} of a path", yscale="log")
        _label_decades(axes.yaxis)
    for name in ("Time", "State"):
        quadratic, pe = (
            study.by_path(score, name) / study.by_path(score, "Aggregated")
            for score in ("quadratic", "pe")
        )
        ratios.scatter(quadratic, pe, s=5, color=STYLES[name]["color"], alpha=0.6, label=name)
    ratios.axhline(1, color=pages.GREY, linewidth=0.6)
    ratios.axvline(1, color=pages.GREY, linewidth=0.6)
    ratios.set(title="(d) Ratios to the aggregate", xscale="log")
    ratios.set(xlabel="Quadratic loss", ylabel="Prediction error")
    ratios.legend(loc="upper right", markerscale=2)
    pages.save(figure, "paper-4")


def correlation(study: Study) -> None:
    figure = pages.canvas(8, 2.8)
    reach = 1.96 / np.sqrt(len(study.true_variance) - 3)
    titles = ("(a) The estimates, as the paper describes", "(b) Their errors")
    for of_errors, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        values = study.correlations(bool(of_errors))
        weeks = np.arange(1, len(values) + 1)
        axes.plot(weeks, values, color=pages.BLUE)
        for side in (-reach, reach):
            axes.plot(weeks, np.tanh(np.arctanh(values) + side), "--", color=pages.BLUE, lw=0.6)
            axes.axhline(np.tanh(side), color="black", linewidth=0.6)
        axes.set(title=titles[of_errors], xlabel="Week out of sample")
    figure.supylabel("Correlation over paths", fontsize=9)
    pages.save(figure, "paper-5")
