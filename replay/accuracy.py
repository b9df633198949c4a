"""Our models beside the open peers on panels of real returns, and what the state domain is worth.

    python replay/accuracy.py ../shared/data
    python replay/accuracy.py ../shared/data --peer-scores ../shared/data/peer_scores.csv

DATA/panels/ holds a CSV of returns for each panel, with the state in a column named `factor`.
Running the peers needs the `peers` extra and some minutes; their results are kept in --cache.
"""

import csv
import hashlib
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pages
import peers

from stream_volagg import Adaptive, Paper
from stream_volagg.evaluation import Evaluation, diebold_mariano, evaluate
from stream_volagg.market.events import Periods
from stream_volagg.replay import read_periods
from stream_volagg.settings import Settings

OURS = {"Adaptive": Adaptive(), "no states": Adaptive(state_domain=False), "Paper": Paper()}
COLUMNS = ("Adaptive", "Paper", *peers.PEERS)
SCORES = ("loglik", "minvar", "pe")


@dataclass(frozen=True)
class Panel:
    name: str
    ours: Evaluation
    scores: dict[str, dict[str, float]]
    # Log-likelihoods period by period, of the peers that were run.
    peer_logliks: dict[str, np.ndarray]

    def best_peer(self, score: str) -> str:
        pick = max if score == "loglik" else min
        return pick(peers.PEERS, key=lambda peer: self.scores[peer][score])

    def margin(self, other: str) -> float:
        return self.scores["Adaptive"]["loglik"] - self.scores[other]["loglik"]

    def gains(self, other: str) -> np.ndarray | None:
        """`Adaptive`'s log-likelihood less that of `other` in each period, where it is known."""
        theirs = (
            self.ours.series[other]["loglik"] if other in OURS else self.peer_logliks.get(other)
        )
        return None if theirs is None else self.ours.series["Adaptive"]["loglik"] - theirs

    def significance(self, other: str) -> str:
        gains = self.gains(other)
        return "-" if gains is None else pages.p_value(diebold_mariano(gains, 0 * gains).p_value)


def run_peer(peer: str, panel: str, periods: Periods, cache: Path) -> dict[str, np.ndarray]:
    """A peer's scores, from the cache unless the returns or the wrappers have changed."""
    inputs = periods.returns.tobytes() + Path(peers.__file__).read_bytes()
    path = cache / f"{panel}-{peer}-{hashlib.sha256(inputs).hexdigest()[:12]}.npz"
    if not path.exists():
        print(f"Running {peer} on {panel}", file=sys.stderr)
        forecasts = peers.forecast(peer, periods.returns)
        result = evaluate(periods, {peer: forecasts}, warm_up=peers.WARM_UP, ape=())
        logliks = result.series[peer]["loglik"]
        if np.isfinite(logliks).sum() != len(periods) - peers.WARM_UP:
            raise SystemExit(f"{peer} could not be scored on every period of {panel}")
        scores = {score: getattr(result.scores[peer], score) for score in SCORES}
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(cache / "draft.npz", logliks=logliks, **scores)
        (cache / "draft.npz").replace(path)
    with np.load(path) as kept:
        return dict(kept)


def score_panel(path: Path, peer_scores: Path | None, cache: Path) -> Panel:
    periods = read_periods(path, Settings(input="returns", factor=("factor",)))
    ours = evaluate(periods, OURS, warm_up=peers.WARM_UP, ape=())
    if peer_scores:
        rows = csv.DictReader(peer_scores.read_text(encoding="utf-8").splitlines())
        theirs = {row["peer"]: row for row in rows if row["panel"] == path.stem}
        if missing := peers.PEERS.keys() - theirs.keys():
            raise SystemExit(f"{peer_scores} lacks {', '.join(sorted(missing))} on {path.stem}")
    else:
        theirs = {peer: run_peer(peer, path.stem, periods, cache) for peer in peers.PEERS}
    scores = {name: {key: getattr(ours.scores[name], key) for key in SCORES} for name in OURS}
    scores |= {peer: {key: float(row[key]) for key in SCORES} for peer, row in theirs.items()}
    logliks = {peer: row["logliks"] for peer, row in theirs.items() if "logliks" in row}
    return Panel(path.stem, ours, scores, logliks)


def relative(panels: list[Panel], score: str, model: str) -> np.ndarray:
    return np.array([p.scores[model][score] / p.scores["Adaptive"][score] for p in panels])


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def headline(panels: list[Panel]) -> str:
    wins = sum(panel.margin(panel.best_peer("loglik")) > 0 for panel in panels)
    ratios = {peer: geometric_mean(relative(panels, "minvar", peer)) for peer in peers.PEERS}
    closest = min(ratios, key=ratios.__getitem__)
    gap = 1 / ratios[closest] - 1
    rows = []
    for panel in panels:
        peer = panel.best_peer("loglik")
        logliks = [f"{panel.scores[name]['loglik']:.3f}" for name in ("Adaptive", peer)]
        size = [len(panel.ours.assets), f"{len(panel.ours.time):,}"]
        margin = [f"{panel.margin(peer):+.3f}", panel.significance(peer)]
        rows.append([panel.name, *size, logliks[0], peer, logliks[1], *margin])
    headings = ["Panel", "Assets", "Periods", "Adaptive", "Best peer", "Its score", "Margin", "p"]
    return (
        f"`Adaptive` has a higher log-likelihood than every peer on **{wins} of {len(panels)}** "
        f"panels.\nIts minimum-variance volatility, as a geometric mean, is **{abs(gap):.1%} "
        f"{'below' if gap < 0 else 'above'}** that of the best peer, `{closest}`.\n\n"
        + pages.table(headings, rows)
    )


def defeats(panels: list[Panel]) -> str:
    lines = []
    for score, title in zip(
        SCORES, ("Log-likelihood", "Minimum-variance volatility", "Prediction error"), strict=True
    ):
        lost = []
        for panel in panels:
            peer = panel.best_peer(score)
            ours, theirs = panel.scores["Adaptive"][score], panel.scores[peer][score]
            if score == "loglik" and ours < theirs:
                lost.append(f"{panel.name} to `{peer}` by {theirs - ours:.3f}")
            elif score != "loglik" and ours > theirs:
                lost.append(f"{panel.name} to `{peer}` by {ours / theirs - 1:.2%}")
        lines.append(f"- {title}: {'; '.join(lost) or 'on no panel'}.")
    return "\n".join(lines)


def loglik_table(panels: list[Panel]) -> str:
    rows = [[p.name, *(f"{p.scores[name]['loglik']:.3f}" for name in COLUMNS)] for p in panels]
    return pages.table(["Panel", *COLUMNS], rows)


def ratio_table(panels: list[Panel], score: str) -> str:
    ratios = np.column_stack([relative(panels, score, name) for name in COLUMNS[1:]])
    rows = [
        [panel.name, f"{panel.scores['Adaptive'][score]:.3e}", *(f"{x:.3f}" for x in row)]
        for panel, row in zip(panels, ratios, strict=True)
    ]
    rows.append(["Geometric mean", "", *(f"{geometric_mean(column):.3f}" for column in ratios.T)])
    return pages.table(["Panel", *COLUMNS], rows)


def state_table(panels: list[Panel]) -> str:
    rows = [
        [
            panel.name,
            f"{panel.scores['no states']['loglik']:.3f}",
            f"{panel.margin('no states'):+.3f}",
            panel.significance("no states"),
            f"{1 / ratio - 1:+.1%}",
            f"{panel.ours.series['Adaptive']['state_weight'].mean():.2f}",
        ]
        for panel, ratio in zip(panels, relative(panels, "minvar", "no states"), strict=True)
    ]
    headings = ["Panel", "loglik without", "Gain", "p", "Change in minvar", "Mean state weight"]
    return pages.table(headings, rows)


def calibration_table(panels: list[Panel]) -> str:
    rows, exceeded, days = [], 0, 0
    for panel in panels:
        scores = panel.ours.scores["Adaptive"]
        test = scores.value_at_risk
        assert test is not None
        tests = [pages.p_value(one.p_value) for one in (test.kupiec, test.independence)]
        biases = [f"{scores.bias:.3f}", f"{scores.minvar_bias:.3f}"]
        rows.append([panel.name, *biases, f"{test.rate:.2%}", *tests])
        if panel.name.endswith("daily"):
            exceeded, days = exceeded + test.count, days + test.periods
    if days:
        rows.append(["Daily panels, pooled", "", "", f"{exceeded / days:.2%}", "", ""])
    headings = ["Panel", "Bias", "minvar bias", "VaR exceeded", "Kupiec p", "Independence p"]
    return pages.table(headings, rows)


def draw_gains(panels: list[Panel]) -> None:
    figure = pages.canvas(9, 4.6)
    grid = figure.subplots(2, -(-len(panels) // 2), squeeze=False).ravel()
    for axes, panel in zip(grid, panels, strict=False):
        peer = panel.best_peer("loglik")
        for other, colour, label in (
            (peer, pages.BLUE, "over the best peer"),
            ("no states", pages.ORANGE, "over itself without the state domain"),
        ):
            if (gains := panel.gains(other)) is not None:
                years = 1970 + panel.ours.time.astype("datetime64[D]").astype(float) / 365.25
                axes.plot(years, gains.cumsum(), color=colour, label=label)
        axes.axhline(0, color=pages.GREY, linewidth=0.6)
        axes.locator_params(axis="x", nbins=4, integer=True)
        axes.set_title(f"{panel.name} ({peer})", fontsize=8.5)
    figure.supylabel("Cumulative gain of Adaptive in log-likelihood", fontsize=9)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    pages.save(figure, "accuracy-gains")


def draw_peers(panels: list[Panel]) -> None:
    figure = pages.canvas(9, 3.2)
    left, right = figure.subplots(1, 2, sharey=True)
    names = [panel.name for panel in panels]
    colours = (pages.BLUE, pages.ORANGE, pages.GREEN, pages.PURPLE)
    # RiskMetrics is off the scale on the wide panels.
    for peer, colour, marker in zip(peers.PEERS, colours, "osD^", strict=False):
        style = {"color": colour, "marker": marker, "s": 22, "alpha": 0.85}
        behind = [panel.margin(peer) / len(panel.ours.assets) for panel in panels]
        left.scatter(behind, names, label=peer, **style)
        right.scatter(100 * (relative(panels, "minvar", peer) - 1), names, **style)
    left.set_xscale("symlog", linthresh=0.01)
    left.autoscale()
    left.xaxis.set_major_formatter("{x:g}")
    left.set_xlabel("Log-likelihood below Adaptive's, per asset and period")
    right.set_xlabel("Minimum-variance volatility above Adaptive's, %")
    left.invert_yaxis()
    for axes in (left, right):
        axes.axvline(0, color="black", linewidth=0.8)
        axes.grid(axis="y", color="#e5e5e5")
        axes.set_axisbelow(True)
    figure.legend(loc="outside upper center", ncols=4)
    pages.save(figure, "accuracy-peers")


def main() -> None:
    parser = pages.arguments(__doc__)
    parser.add_argument(
        "--peer-scores", type=Path, help="CSV to read in place of running the peers"
    )
    parser.add_argument("--cache", type=Path, default=pages.DOCS.parent / ".peer_cache")
    parser.add_argument("--panels", default="*", help="a pattern, such as 'fx_*'")
    options = parser.parse_args()
    paths = sorted((options.data / "panels").glob(f"{options.panels}.csv"))
    if not paths:
        parser.error(f"there is no panel in {options.data / 'panels'}")
    panels = [score_panel(path, options.peer_scores, options.cache) for path in paths]
    panels.sort(key=lambda panel: len(panel.ours.assets))
    blocks = {
        "headline": headline(panels),
        "defeats": defeats(panels),
        "loglik": loglik_table(panels),
        "minvar": ratio_table(panels, "minvar"),
        "pe": ratio_table(panels, "pe"),
        "state-domain": state_table(panels),
        "calibration": calibration_table(panels),
    }
    pages.publish(blocks, pages.DOCS / "accuracy.md" if options.docs else None)
    if options.docs:
        draw_gains(panels)
        draw_peers(panels)


if __name__ == "__main__":
    main()
