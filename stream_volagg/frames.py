"""Matrices as labelled data frames. A frame library is loaded only when its frame is asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np


class LabelledMatrix:
    """For a class with `assets` and a `covariance` over them."""

    __slots__ = ()

    def to_pandas(self: Any) -> Any:
        """The matrix, with the assets as its index and its columns."""
        import pandas

        names = pandas.Index(self.assets)
        return pandas.DataFrame(self.covariance, names.rename("asset"), names, copy=True)

    def to_polars(self: Any) -> Any:
        """The matrix, with a column for each asset after the column `asset`."""
        return polars_stack(self.assets, self.covariance[None], None)


def pandas_stack(assets: Sequence[str], matrices: np.ndarray, time: Any) -> Any:
    """One matrix below another, as pandas lays out `ewm().cov()`."""
    import pandas

    labels = [pandas.Index(time).repeat(len(assets)), list(assets) * len(matrices)]
    index = pandas.MultiIndex.from_arrays(labels, names=["time", "asset"])
    return pandas.DataFrame(matrices.reshape(-1, len(assets)), index, list(assets), copy=True)


def polars_stack(assets: Sequence[str], matrices: np.ndarray, time: Any) -> Any:
    """One matrix below another, after the columns `time` (if there are times) and `asset`."""
    import polars

    count, size = len(matrices), len(assets)
    labels = {"asset": polars.Series(list(assets) * count, dtype=polars.String)}
    if time is not None:
        labels = {"time": polars.Series(time).gather(np.repeat(np.arange(count), size))} | labels
    for name in labels.keys() & assets:
        raise ValueError(f"the asset {name!r} has the name of a column of labels: use to_pandas")
    columns = matrices.reshape(count * size, size).T.copy()
    return polars.DataFrame(labels | dict(zip(assets, columns, strict=True)))
