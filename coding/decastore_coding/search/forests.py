"""Completing a partial coloring of the compact graph so that every color is a forest.

This is Edmonds' matroid partition. An edge that fits no color displaces another, along a shortest
chain of displacements. It succeeds whenever double diversity is possible, so no search is left to
find that by luck.
"""

from collections import deque
from collections.abc import Sequence

from decastore_coding.graphs import Graph
from decastore_coding.masks import positions_of
from decastore_coding.search.feasibility import NoDiversity


class _Forest:
    """The edges of one color, as rooted trees.

    Vertices are the rows, then the columns. A set of edges is a bit mask.
    """

    def __init__(self, graph: Graph, share: int) -> None:
        self.room = share
        self.edges = 0
        self._graph = graph
        self._parent: dict[int, tuple[int, int]] = {}  # vertex -> (parent, the edge to it)
        self._climbed: dict[int, tuple[int, int]] = {}  # vertex -> (root, the edges up to it)

    def cycle(self, edge: int) -> int:
        """Returns the mask of the edges with which `edge` would close a cycle, or 0 if it would
        not.

        XOR of the two ends' paths to their root cancels the part that they share, and leaves the
        path between them: 0b0111 ^ 0b1001 is 0b1110.
        """
        row, column = self._ends(edge)
        root1, path1 = self._climbed.get(row) or self._climb(row)
        root2, path2 = self._climbed.get(column) or self._climb(column)
        return path1 ^ path2 if root1 == root2 else 0

    def add(self, edge: int) -> None:
        """Join two trees, turning the path above one end so that it hangs from the other."""
        vertex, parent = self._ends(edge)
        link = (parent, edge)
        while (above := self._parent.get(vertex)) is not None:
            self._parent[vertex] = link
            vertex, link = above[0], (vertex, above[1])
        self._parent[vertex] = link
        self._climbed.clear()
        self.edges |= 1 << edge
        self.room -= 1

    def remove(self, edge: int) -> None:
        row, column = self._ends(edge)
        del self._parent[row if self._parent.get(row) == (column, edge) else column]
        self._climbed.clear()
        self.edges ^= 1 << edge
        self.room += 1

    def _ends(self, edge: int) -> tuple[int, int]:
        row, column = divmod(edge, self._graph.columns)
        return row, self._graph.rows + column

    def _climb(self, vertex: int) -> tuple[int, int]:
        root, path = vertex, 0
        while root in self._parent:
            root, edge = self._parent[root]
            path |= 1 << edge
        self._climbed[vertex] = root, path
        return root, path


def split_into_forests(graph: Graph, colors: int, wishes: Sequence[int | None]) -> list[int]:
    """A balanced color for each edge, with no cycle in any color, and mostly the one wished for."""
    forests = [_Forest(graph, share) for share in graph.shares(colors)]
    placed: dict[int, int] = {}
    for edge, color in enumerate(wishes):
        if color is not None and forests[color].room and not forests[color].cycle(edge):
            forests[color].add(edge)
            placed[edge] = color
    for edge in range(graph.edges):
        if edge in placed:
            continue
        moves = _shortest_chain(forests, placed, edge)
        for moved in filter(placed.__contains__, moves):
            forests[placed[moved]].remove(moved)
        for moved, color in moves.items():
            forests[color].add(moved)
        placed.update(moves)
    return [placed[edge] for edge in range(graph.edges)]


def _shortest_chain(forests: list[_Forest], placed: dict[int, int], new: int) -> dict[int, int]:
    """The fewest changes of color that make a place for `new`, found breadth first."""
    with_room = [color for color, forest in enumerate(forests) if forest.room]
    with_room.sort(key=lambda color: -forests[color].room)  # filling evenly keeps chains short
    displaced_by = {new: new}

    def chain_from(edge: int) -> dict[int, int] | None:
        for color in with_room:
            if color != placed.get(edge) and not forests[color].cycle(edge):
                moves = {edge: color}
                while edge != new:
                    moves[displaced_by[edge]] = placed[edge]
                    edge = displaced_by[edge]
                return moves
        return None

    if moves := chain_from(new):
        return moves
    queue, reached = deque([new]), 0
    while queue:
        edge = queue.popleft()
        for color, forest in enumerate(forests):
            if color == placed.get(edge):
                continue
            # With no cycle the color is merely full, and any of its edges can give way.
            fresh = (forest.cycle(edge) or forest.edges) & ~reached
            reached |= fresh
            for other in positions_of(fresh):
                displaced_by[other] = edge
                if moves := chain_from(other):
                    return moves
                queue.append(other)
    raise NoDiversity(f"The graph does not split into {len(forests)} forests. Use more colors.")
