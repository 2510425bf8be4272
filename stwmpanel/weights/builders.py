"""The ways to make `SpatialWeights`."""

from __future__ import annotations

from typing import Any, Self

from stwmpanel.weights.edges import edge_matrix


class Builders:
    """The ``from_*`` constructors of `SpatialWeights`."""

    def __init__(self, matrix: Any, ids: Any = None) -> None:
        raise NotImplementedError

    @classmethod
    def from_matrix(cls, matrix: Any, ids: Any = None) -> Self:
        """Weights from a square array, sparse matrix or DataFrame, or a libpysal Graph or W.

        The columns of a DataFrame are matched to its rows by label.
        """
        return cls(matrix, ids)

    @classmethod
    def from_edges(
        cls,
        frame: Any,
        focal: str = "focal",
        neighbor: str = "neighbor",
        weight: str | None = None,
        ids: Any = None,
    ) -> Self:
        """Weights from a list of links. They are directed, as listed.

        Parameters
        ----------
        frame : DataFrame
            A row for each link.
        focal, neighbor : str
            The columns with the unit that is influenced and the unit that influences it.
        weight : str, optional
            The column of weights. By default every link has weight 1.
        ids : sequence, optional
            All the units, in the order wanted, so that those without links are kept. By default
            the sorted labels in the two columns.

        Examples
        --------
        >>> import stwmpanel as stp
        >>> stp.SpatialWeights.from_edges({"focal": ["a", "b"], "neighbor": ["b", "a"]})
        <SpatialWeights: 2 units, 2 links, binary; ids 'a', 'b'>
        """
        return cls(*edge_matrix(frame, focal, neighbor, weight, ids))
