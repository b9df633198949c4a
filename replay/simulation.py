"""The paper's simulation study, run as a sweep of configs/sweep-paper.toml.

python replay/simulation.py [--paths 500] [--scheduler ADDRESS]
"""

import argparse
import tempfile
import time
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pages

from stream_volagg.evaluation import AffineModel, sweep

GRID = Path(__file__).resolve().parents[1] / "configs" / "sweep-paper.toml"
# The paper divides returns by sqrt(1/52), so its squared errors are 52² times ours.
TO_PAPER_UNITS = 52.0**2
ESTIMATORS = {
    "Time": "paper:history=1050/time",
    "State": "paper:history=1050/state",
    "Aggregated": "paper:history=1050",
    "Adaptive": "adaptive",
}
PUBLISHED_PE = {"Time": 1.850e-2, "State": 1.846e-2, "Aggregated": 1.825e-2}


@dataclass(frozen=True)
class Study:
    """`series[score][estimator]` has a row for each path and a column for each week scored."""

    series: dict[str, dict[str, np.ndarray]]
    true_variance: np.ndarray
    seconds: float

    def by_path(self, score: str, estimator: str) -> np.ndarray:
        return np.nanmean(self.series[score][estimator], axis=1)

    def mean(self, score: str, estimator: str) -> float:
        return float(self.by_path(score, estimator).mean())

    def correlations(self, of_errors: bool) -> np.ndarray:
        """For each week, over paths: between the two components' variances of equal weights."""
        offset = self.true_variance if of_errors else 0
        time_domain, state_domain = (
            self.series["portfolio_volatility"][name] ** 2 - offset for name in ("Time", "State")
        )
        known = ~np.isnan(state_domain)
        weeks = zip(time_domain.T, state_domain.T, known.T, strict=True)
        return np.array([np.corrcoef(one[kept], other[kept])[0, 1] for one, other, kept in weeks])


def run(paths: int | None = None, scheduler: str | None = None) -> Study:
    grid = tomllib.loads(GRID.read_text(encoding="utf-8"))
    draws = grid["simulation"]
    draws["paths"] = paths or draws["paths"]
    rows: dict[str, list[dict[str, np.ndarray]]] = {label: [] for label in ESTIMATORS.values()}
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        table = sweep(grid, series=folder, scheduler=scheduler)
        seconds = time.perf_counter() - start
        for error in table["error"].drop_nulls():
            raise SystemExit(f"a path failed: {error}")
        for job in table["job"].unique(maintain_order=True):
            with np.load(Path(folder) / f"{job}.series.npz") as saved:
                arrays = {key: saved[key] for key in ("entropy", "quadratic", "pe")}
                arrays["portfolio_volatility"] = saved["portfolio_volatility"]
                for index, label in enumerate(saved["models"]):
                    rows[label].append({key: values[index] for key, values in arrays.items()})
    series = {
        score: {
            name: np.array([path[score] for path in rows[label]])
            * (TO_PAPER_UNITS if score in ("quadratic", "pe") else 1)
            for name, label in ESTIMATORS.items()
        }
        for score in arrays
    }
    truths = (
        AffineModel().simulate(draws["periods"], (draws["seed"], path)).truth
        for path in range(draws["paths"])
    )
    variance = np.array([truth[grid["warm_up"] - 1 : -1].mean(axis=(1, 2)) for truth in truths])
    return Study(series, variance, seconds)


def losses_table(study: Study) -> str:
    rows = []
    for name in ESTIMATORS:
        cells = [name]
        for score, style in (("entropy", ".3f"), ("quadratic", ".2e"), ("pe", ".3e")):
            values = study.by_path(score, name)
            error = values.std(ddof=1) / len(values) ** 0.5
            cells.append(f"{values.mean():{style}} ± {error:{'.3f' if style == '.3f' else '.0e'}}")
        cells.insert(2, f"{np.median(study.by_path('entropy', name)):.3f}")
        rows.append([*cells, f"{PUBLISHED_PE[name]:.3e}" if name in PUBLISHED_PE else ""])
    headings = ["Entropy loss", "Its median", "Quadratic loss", "PE", "Published PE"]
    return pages.table(["Estimator", *headings], rows)


def findings(study: Study) -> str:
    lines = []
    for score in ("entropy", "quadratic"):
        own = study.by_path(score, "Aggregated")
        best = all(own.mean() < study.mean(score, name) for name in ("Time", "State"))
        shares = [np.mean(own < study.by_path(score, name)) for name in ("Time", "State")]
        spreads = [np.nanstd(study.series[score][name], axis=0) for name in PUBLISHED_PE]
        steadiest = np.mean(spreads[2] < np.minimum(*spreads[:2]))
        lines.append(
            f"- The aggregate's mean {score} loss {'is' if best else 'is **not**'} below both "
            f"components'. It beats the time domain on {shares[0]:.0%} of paths, and the state "
            f"domain on {shares[1]:.0%}. Its standard deviation is the smallest of the three in "
            f"{steadiest:.0%} of weeks."
        )
    gap = study.mean("pe", "Aggregated") / PUBLISHED_PE["Aggregated"] - 1
    entropy = study.series["entropy"]["State"]
    ratios = [
        study.mean(score, "Adaptive") / study.mean(score, "Aggregated")
        for score in ("entropy", "quadratic")
    ]
    return "\n".join(
        [
            *lines,
            f"- Its PE is {abs(gap):.1%} {'above' if gap > 0 else 'below'} the published figure.",
            f"- The state-domain estimate is not positive definite in {np.isnan(entropy).sum():,} "
            f"of {entropy.size:,} forecasts, which its entropy loss leaves out.",
            f"- `Adaptive` has {ratios[0]:.2f} times the aggregate's entropy loss, and "
            f"{ratios[1]:.2f} times its quadratic loss.",
        ]
    )


def independence(study: Study) -> str:
    bound = np.tanh(1.96 / np.sqrt(len(study.true_variance) - 3))
    rows = []
    for label, of_errors in (("The estimates", False), ("Their errors", True)):
        values = study.correlations(of_errors)
        shares = [np.mean(np.abs(values) < limit) for limit in (0.1, bound)]
        rows.append([label, f"{values.mean():.3f}", *(f"{share:.0%}" for share in shares)])
    return pages.table(["", "Mean correlation", "Weeks below 0.1", "Weeks not significant"], rows)


def blocks(study: Study) -> dict[str, str]:
    return {
        "simulation": f"{losses_table(study)}\n\n{findings(study)}",
        "independence": independence(study),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int)
    parser.add_argument("--scheduler")
    options = parser.parse_args()
    study = run(options.paths, options.scheduler)
    pages.publish(blocks(study), None)
    print(f"{len(study.true_variance)} paths took {study.seconds:.1f} s.")


if __name__ == "__main__":
    main()
