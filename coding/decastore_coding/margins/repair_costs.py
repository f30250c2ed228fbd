"""What it costs to repair a lone node or cluster, computed fast enough to steer a search."""

from decastore_coding.codes import ProductCode
from decastore_coding.decoding.schedule import lines_of


class RepairCosts:
    """Estimates for one code. Every set of positions is a bit mask."""

    def __init__(self, code: ProductCode) -> None:
        self.code = code
        lines = lines_of(code)
        self._lines = [(line.cells, line.spare) for line in lines]
        rows, columns = lines[: code.n1], lines[code.n1 :]
        positions = range(code.length)
        directions = [
            (code.k2, code.n2 - code.k2, [rows[p // code.n2].cells for p in positions]),
            (code.k1, code.n1 - code.k1, [columns[p % code.n2].cells for p in positions]),
        ]
        self._directions = sorted(directions, key=lambda each: each[0] / each[1])
        self._shortest = min(code.k1, code.k2)

    def lines_read(self, lost: int) -> float:
        """Estimates the reads that rebuild `lost`, in units of the code's cheaper line.

        A line that fills several chunks is read once for all of them. So this takes those lines
        first, in the direction that reads less, and then a line for each chunk that is left. The
        real planner does as well or slightly better, and takes a thousand times as long.
        """
        reads = 0
        for needs, spare, line_through in self._directions:
            unseen = lost
            while unseen:
                gaps = lost & line_through[unseen.bit_length() - 1]
                unseen ^= gaps
                if 1 < gaps.bit_count() <= spare:
                    lost ^= gaps
                    reads += needs
        return reads / self._shortest + lost.bit_count()

    def leftovers(self, lost: int) -> list[int]:
        """How many chunks are still lost after each iteration, until decoding ends or is stuck."""
        counts = []
        while lost:
            left = lost
            for cells, spare in self._lines:
                if (cells & lost).bit_count() <= spare:
                    left &= ~cells
            if left == lost:
                break
            lost = left
            counts.append(left.bit_count())
        return counts
