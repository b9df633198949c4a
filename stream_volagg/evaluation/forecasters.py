"""Whatever can be scored, behind one call: an engine, a file of forecasts, or an array of them.

This is where look-ahead is ruled out. Everything handed in is stamped with the last period that it
has seen, and `ahead_of` shifts it to the period that follows.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from stream_volagg.engine import Engine
from stream_volagg.files import read_forecasts
from stream_volagg.forecast import Forecasts
from stream_volagg.market.events import Floats, Periods, Times
from stream_volagg.models import Adaptive, Ewma, Model, Paper

COMPONENTS = ("/time", "/state")


class Forecaster(Protocol):
    notes: list[str]

    def ahead_of(self, rows: slice) -> dict[str, Floats]:
        """The matrices that stood before each of `rows`; called for consecutive slices.

        The key is a suffix to the forecaster's name, empty for the forecast itself. An asset that
        is not covered has NaN.
        """
        ...


class EngineForecaster:
    """One of our models, run as `replay` and `serve` run it.

    From row `components_from` on it also gives the time-domain and state-domain estimates that
    the forecast blends, if it has both. `sink` is handed each block of forecasts with its times.
    """

    def __init__(
        self,
        model: Model,
        periods: Periods,
        *,
        max_silence: int = 60,
        components_from: int | None = None,
        sink: Callable[[Times, Forecasts], None] | None = None,
    ) -> None:
        self.notes: list[str] = []
        factors = list(periods.factors)
        if isinstance(model, Paper) and len(factors) > 1:
            self.notes.append(f"takes one factor, and was given {factors[0]}")
            factors = factors[:1]
        self._engine = Engine(
            periods.assets, model, factors=factors or None, max_silence=max_silence
        )
        self._periods = periods
        self._factors = None
        if factors:
            self._factors = np.column_stack([periods.factors[name] for name in factors])
        if isinstance(model, Ewma) or model == Adaptive(state_domain=False):
            components_from = None
        self._components_from = components_from
        self._sink = sink
        self._parts = ("",) if components_from is None else ("", *COMPONENTS)
        self._latest = np.full((len(self._parts), *(len(periods.assets),) * 2), np.nan)
        self.repaired = np.zeros(len(periods) + 1, dtype=bool)
        self.state_weight = np.zeros(len(periods) + 1)

    def ahead_of(self, rows: slice) -> dict[str, Floats]:
        start, stop = rows.start, rows.stop
        made = np.full((len(self._parts), stop - start + 1, *self._latest.shape[1:]), np.nan)
        made[:, 0] = self._latest
        split = stop
        if self._components_from is not None:
            split = min(max(self._components_from - 1, start), stop)
        if split > start:
            made[0, 1 : split - start + 1] = self._advance(slice(start, split))
        for row in range(split, stop):
            after = made[:, row - start + 1]
            after[0] = self._advance(slice(row, row + 1))[0]
            self._fill_components(after)
        self._latest = made[:, -1].copy()
        return dict(zip(self._parts, made[:, :-1], strict=True))

    def _advance(self, rows: slice) -> Floats:
        periods = self._periods
        forecasts = self._engine.update_many(
            periods.returns[rows],
            None if self._factors is None else self._factors[rows],
            spans=None if periods.spans is None else periods.spans[rows],
        )
        following = slice(rows.start + 1, rows.stop + 1)
        self.repaired[following] = forecasts.repaired
        self.state_weight[following] = forecasts.state_weight
        if self._sink:
            self._sink(periods.time[rows], forecasts)
        return forecasts.covariance

    def _fill_components(self, matrices: Floats) -> None:
        covered = ~np.isnan(matrices[0])
        if covered.any():
            parts = self._engine.components()
            # Where history has nothing near the state, the time domain is all there is.
            state = parts.time_domain if parts.state_domain is None else parts.state_domain
            matrices[1][covered] = parts.time_domain.ravel()
            matrices[2][covered] = state.ravel()


class StoredForecaster:
    """Forecasts made elsewhere. A period gets the last one stamped no later than its start."""

    def __init__(
        self, label: str, time: Times, assets: tuple[str, ...], covariance: Floats, periods: Periods
    ) -> None:
        self.notes: list[str] = []
        self._label = label
        self._covariance = covariance
        self._size = len(periods.assets)
        self._match_assets(assets, periods.assets)
        self._match_times(time, periods)

    @classmethod
    def from_file(cls, path: Path, periods: Periods) -> "StoredForecaster":
        return cls(str(path), *read_forecasts(path), periods)

    @classmethod
    def from_array(cls, label: str, matrices: Any, periods: Periods) -> "StoredForecaster":
        matrices = np.asarray(matrices)
        shape = (*periods.returns.shape, len(periods.assets))
        if matrices.shape != shape:
            raise ValueError(
                f"{label}: expected a model, a file, or a matrix for each row, {shape}; "
                f"got {matrices.shape or repr(matrices.item())}"
            )
        return cls(label, periods.time, periods.assets, matrices, periods)

    def _match_assets(self, theirs: tuple[str, ...], ours: tuple[str, ...]) -> None:
        position = {name: index for index, name in enumerate(theirs)}
        shared = [index for index, name in enumerate(ours) if name in position]
        if not shared:
            raise ValueError(
                f"{self._label}: none of its assets ({', '.join(theirs[:5])}) is among the "
                f"data's ({', '.join(ours[:5])})"
            )
        if len(shared) < len(ours):
            self.notes.append(f"has {len(shared)} of {len(ours)} assets; only those are scored")
        self._ours = np.array(shared)
        self._theirs = np.array([position[ours[index]] for index in shared])

    def _match_times(self, time: Times, periods: Periods) -> None:
        if not len(time):
            raise ValueError(f"{self._label} holds no forecast")
        starts = periods.time[:-1]
        chosen = np.searchsorted(time, starts, side="right") - 1
        # A file that ends early serves one more period, not all that remain.
        chosen[np.searchsorted(starts, time[-1]) + 1 :] = -1
        traded = ~np.isnan(periods.returns[:-1]).all(axis=1)
        older = np.count_nonzero((chosen >= 0) & traded & (time[chosen] != starts))
        if older:
            self.notes.append(
                f"has no forecast stamped at the start of {older:,} periods, which take its last "
                "earlier one; if that is not meant, check its times and their zone"
            )
        self._chosen = np.concatenate([[-1], chosen])

    def ahead_of(self, rows: slice) -> dict[str, Floats]:
        chosen = self._chosen[rows]
        matrices = np.full((len(chosen), self._size, self._size), np.nan)
        targets = np.flatnonzero(chosen >= 0)
        if len(targets):
            picked = self._covariance[np.ix_(chosen[targets], self._theirs, self._theirs)]
            self._check(picked, chosen[targets])
            matrices[np.ix_(targets, self._ours, self._ours)] = picked
        return {"": matrices}

    def _check(self, matrices: Floats, indices: np.ndarray) -> None:
        """Refuse what a Cholesky factorisation, which reads one triangle, would not notice."""
        for index in indices[np.isinf(matrices).any(axis=(1, 2))][:1]:
            raise ValueError(f"{self._label}: matrix {index + 1} holds an infinite value")
        scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
        skewed = np.abs(matrices - matrices.mT) > 1e-5 * scale[:, :, None] * scale[:, None, :]
        for index in indices[skewed.any(axis=(1, 2))][:1]:
            raise ValueError(f"{self._label}: matrix {index + 1} is not symmetric")
