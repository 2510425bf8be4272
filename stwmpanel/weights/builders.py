"""The ways to make `SpatialWeights`."""

from __future__ import annotations

from typing import Any, Self

from stwmpanel.weights import geometry
from stwmpanel.weights.edges import edge_matrix
from stwmpanel.weights.points import Points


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

    @classmethod
    def from_contiguity(cls, gdf: Any, criterion: str = "queen", ids: Any = None) -> Self:
        """Binary weights between polygons that touch, found by libpysal.

        Parameters
        ----------
        gdf : GeoDataFrame or GeoSeries
            A polygon for each unit.
        criterion : {"queen", "rook"}
            Neighbours share a vertex, or an edge.
        ids : str or sequence, optional
            The column of unit labels, or the labels. By default the index.
        """
        return cls(*geometry.contiguity(gdf, criterion, ids))

    @classmethod
    def from_distance(
        cls,
        coords: Any,
        threshold: float | None = None,
        *,
        p: float = 2,
        binary: bool = True,
        power: float = 1,
        metric: str = "euclidean",
        ids: Any = None,
    ) -> Self:
        """Weights of 1, or of distance^(−power), between units within `threshold` of each other.

        Parameters
        ----------
        coords : array, DataFrame or GeoDataFrame
            A row for each unit. Polygons stand at their centroids.
        threshold : float, optional
            By default the least that gives every unit a neighbour if `binary`, and none if not.
        p : float
            The Minkowski order of the Euclidean metric: 1 is city-block distance.
        binary : bool
            False for inverse distance. Units that coincide then get the weight of the smallest
            positive distance, with a warning.
        power : float
            2 for inverse squared distance.
        metric : {"euclidean", "haversine"}
            Haversine takes longitude and latitude in degrees, and works in kilometres.
        ids : str or sequence, optional
            The column of unit labels, or the labels. By default the index of a frame.

        Examples
        --------
        >>> import stwmpanel as stp
        >>> stp.SpatialWeights.from_distance([[0, 0], [0, 2], [0, 6]], 4, binary=False).to_dense()
        array([[0.  , 0.5 , 0.  ],
               [0.5 , 0.  , 0.25],
               [0.  , 0.25, 0.  ]])
        """
        points = Points.read(coords, ids, metric, p)
        return cls(*geometry.distance(points, threshold, binary, power))

    @classmethod
    def from_knn(
        cls, coords: Any, k: int, *, p: float = 2, metric: str = "euclidean", ids: Any = None
    ) -> Self:
        """Binary weights on each unit's `k` nearest neighbours, so in general not symmetric.

        Of units at the same distance, the first by sorted label is chosen, whatever the order of
        the rows. The other arguments are those of `from_distance`.

        Examples
        --------
        >>> import stwmpanel as stp
        >>> data, _ = stp.datasets.columbus()
        >>> stp.SpatialWeights.from_knn(data[["POLYID", "X", "Y"]], k=4, ids="POLYID")
        <SpatialWeights: 49 units, 196 links, binary; ids 1, 2, 3 and 46 more>
        """
        return cls(*geometry.knn(Points.read(coords, ids, metric, p), k))

    @classmethod
    def from_attribute(cls, series: Any, ids: Any = None) -> Self:
        """Economic distance: w_ij = 1 / |a_i − a_j|, from a Series indexed by unit.

        Equal values get the weight of the smallest positive difference, with a warning.

        Examples
        --------
        >>> import stwmpanel as stp
        >>> stp.SpatialWeights.from_attribute({"a": 1.0, "b": 3.0, "c": 5.0}).to_frame()
              a    b     c
        a  0.00  0.5  0.25
        b  0.50  0.0  0.50
        c  0.25  0.5  0.00
        """
        return cls(*geometry.attribute(series, ids))
