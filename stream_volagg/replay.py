"""Files through the pipeline."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path

import msgspec
import numpy as np

from stream_volagg.files import read_table, read_ticks
from stream_volagg.files.options import ReadOptions
from stream_volagg.market.events import Periods, Table, Ticks, rows_from
from stream_volagg.market.sampler import Closed
from stream_volagg.market.stream import Counters, MarketStream, start_universe
from stream_volagg.market.times import format_time
from stream_volagg.market.universe import TIME_OF_DAY, UNNAMED_FACTOR
from stream_volagg.pipeline import Block, Pipeline
from stream_volagg.settings import Settings

Paths = str | PathLike[str] | Sequence[str | PathLike[str]]

# A tick file is read once to find its symbols. Keeping this many ticks saves a second pass.
_TICKS_KEPT = 3_000_000
_ROWS_A_CHUNK = 4096


class Source:
    """Files as chunks of rows or ticks. Its `settings` always name the assets."""

    def __init__(
        self, paths: Paths, settings: Settings, options: ReadOptions | None = None
    ) -> None:
        self._paths = [Path(paths)] if isinstance(paths, str | PathLike) else [*map(Path, paths)]
        self._options = options or ReadOptions()
        if self._options.timezone == "UTC":
            self._options = msgspec.structs.replace(self._options, timezone=settings.timezone)
        self._factors = [name for name in settings.factor if name != TIME_OF_DAY]
        self._kept: list[Table] | list[Ticks] | None = None
        self.notes: list[str] = []
        self.progress = 0.0
        self.names: tuple[str, ...] = ()
        if settings.input != "ticks":
            self._read_rows(settings)
        elif not settings.assets:
            self._find_symbols()
        others = self._factors if settings.input == "returns" else []
        assets = settings.assets or tuple(name for name in self.names if name not in others)
        if not assets:
            raise ValueError(f"{self._paths[0]} holds no series that could be an asset")
        self.settings = msgspec.structs.replace(settings, assets=assets)

    def __iter__(self) -> Iterator[Table | Ticks]:
        if self._kept is None:
            yield from self._read_ticks()
            return
        for done, chunk in enumerate(self._kept):
            self.progress = done / len(self._kept)
            yield chunk
        self.progress = 1.0

    def require(self, names: Iterable[str]) -> None:
        """Refuse a name that the files lack. For ticks, this is known once they have been read."""
        for name in names:
            if name not in self.names and name != TIME_OF_DAY:
                close = difflib.get_close_matches(name, self.names, n=1)
                hint = f"did you mean {close[0]}? " if close else ""
                shown = ", ".join(self.names[:30]) + (", ..." if len(self.names) > 30 else "")
                raise ValueError(f"there is no series {name} in the data; {hint}it has {shown}")

    def _read_rows(self, settings: Settings) -> None:
        columns = [*dict.fromkeys([*settings.assets, *self._factors])] if settings.assets else None
        reading = read_table(self._paths, self._options, columns=columns, factors=self._factors)
        table = reading.table
        self.names, self.notes = table.names, list(reading.notes)
        starts = range(0, len(table.time), _ROWS_A_CHUNK)
        self._kept = [rows_from(table, start, start + _ROWS_A_CHUNK) for start in starts]
        if UNNAMED_FACTOR in table.names and not settings.factor and not settings.assets:
            self.notes.append(
                f'The column "{UNNAMED_FACTOR}" was taken as an asset. '
                f"If it is the market's state, give --factor {UNNAMED_FACTOR}."
            )

    def _find_symbols(self) -> None:
        kept, count = [], 0
        for chunk in self._read_ticks():
            count += len(chunk.time)
            kept.append(chunk)
            if count > _TICKS_KEPT:
                kept.clear()
        self._kept, self.progress = kept or None, 0.0

    def _read_ticks(self) -> Iterator[Ticks]:
        reader = read_ticks(self._paths, self._options)
        for chunk in reader:
            self.names = tuple(sorted({*self.names, *chunk.symbols}))
            self.progress = reader.progress
            yield chunk
        self.notes, self.progress = list(reader.notes), 1.0


class Replay:
    """Iterate over it, once, for the periods and forecasts of some files, in bounded blocks.

    `start` is the settings, or a pipeline to go on with; data that it has seen already is then
    skipped. With `flush=False` the last period stays open, for later data to finish.
    """

    def __init__(
        self,
        paths: Paths,
        start: Settings | Pipeline,
        read_options: ReadOptions | None = None,
        *,
        flush: bool = True,
    ) -> None:
        self._flush, self._skipped = flush, 0
        if isinstance(start, Pipeline):
            settings = msgspec.structs.replace(start.settings, assets=start.engine.assets)
            self._source = Source(paths, settings, read_options)
            self.pipeline = start
        else:
            self._source = Source(paths, start, read_options)
            self.pipeline = Pipeline(self._source.settings)
        stamps = [time for time in (self.pipeline.newest, self.pipeline.held) if time is not None]
        self._seen = max(stamps, default=None)

    def __iter__(self) -> Iterator[Block]:
        for chunk in self._unseen_chunks():
            if isinstance(chunk, Table):
                yield from self.pipeline.push_table(chunk)
            else:
                yield from self.pipeline.push_ticks(chunk)
        if self._seen is None:
            self._source.require((*self._source.settings.assets, *self._source.settings.factor))
        if self._flush:
            yield from self.pipeline.flush()

    @property
    def progress(self) -> float:
        """The share of the data that has been read, 0 to 1."""
        return self._source.progress

    @property
    def notes(self) -> list[str]:
        """What was read and skipped, and advice. Complete once the replay has ended."""
        notes = list(self._source.notes)
        if self._skipped and self._seen is not None:
            until = format_time(self._seen)
            notes.append(f"Skipped {self._skipped:,} rows up to {until}, which were seen before.")
        notes += _advice(self.pipeline.counters, self.pipeline.settings)
        staleness = self.pipeline.staleness_advice()
        return [*notes, staleness] if staleness else notes

    def _unseen_chunks(self) -> Iterator[Table | Ticks]:
        seen = self._seen
        for chunk in self._source:
            if seen is not None and len(chunk.time):
                if isinstance(chunk, Ticks) and not self._skipped and self._continues(chunk):
                    seen = None
                else:
                    later = np.flatnonzero(chunk.time > seen)
                    start = int(later[0]) if len(later) else len(chunk.time)
                    self._skipped += start
                    chunk, seen = rows_from(chunk, start), None if len(later) else seen
            yield chunk

    def _continues(self, ticks: Ticks) -> bool:
        """Ticks can share a stamp or come out of order, so only those of a past period repeat."""
        return self.pipeline.time is None or ticks.time[0] >= self.pipeline.time


def _advice(counters: Counters, settings: Settings) -> Iterator[str]:
    if counters.late and settings.input == "ticks":
        yield (
            f"{counters.late:,} ticks came after their period had closed, and were dropped. "
            "Sort the file by time, or allow for them with --lateness."
        )
    if counters.future:
        yield f"{counters.future:,} ticks were dated far ahead of their neighbours, and dropped."
    if counters.outside > counters.events / 2:
        yield (
            f"Most of the data is outside the session, {settings.session} in {settings.timezone}. "
            "Is --timezone right?"
        )
    if counters.closures > counters.periods:
        yield (
            f"{counters.closures:,} silences were taken for a closed market, and no return crosses "
            "them. If the data is just sparse, raise --every or --max-gap."
        )
    if counters.partial:
        yield (
            f"{counters.partial:,} summed returns lack a row's value. That is right for a holiday, "
            "but too low if the value was lost; levels or prices avoid the doubt."
        )


def read_periods(
    paths: Paths, settings: Settings, read_options: ReadOptions | None = None
) -> Periods:
    """All the periods that a replay would give its engine, without running a model."""
    source = Source(paths, settings, read_options)
    assets, factors = source.settings.assets, settings.factor
    stream = MarketStream(settings.rules(), start_universe(assets, factors))
    parts = [
        stream.periods(closed)
        for chunk in source
        for closed in stream.sample(stream.accept(chunk))
        if isinstance(closed, Closed)
    ]
    source.require((*assets, *factors))
    parts += [stream.periods(closed) for closed in stream.finish()]
    if not parts:
        raise ValueError(no_periods(_advice(stream.counters, settings)))
    spans = np.concatenate([np.ones_like(p.returns) if p.spans is None else p.spans for p in parts])
    return Periods(
        np.concatenate([part.time for part in parts]),
        assets,
        np.concatenate([part.returns for part in parts]),
        spans if (spans > 1).any() else None,
        {name: np.concatenate([part.factors[name] for part in parts]) for name in factors},
    )


def no_periods(advice: Iterable[str] = ()) -> str:
    return " ".join(["the data gives no period with a return.", *advice])
