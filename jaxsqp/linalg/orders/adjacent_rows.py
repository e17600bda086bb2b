"""An order within each supernode that puts the rows which one update changes side by side.

Native code updates whole registers of a panel, and wastes the lanes in between. On a cube of side 30 those are a fifth
of all lanes, and a fifteenth in this order.
"""

import numpy as np

from jaxsqp.linalg.symbolic import Tree, lower_triangle


def gather_updated_rows(tree: Tree, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Columns with the same pattern may be exchanged without fill. They are sorted by their last earlier neighbour.

    The tree is in postorder, so neighbours that are near in the order tend to share a subtree, and so their updates.
    """
    size = tree.order.size
    has_pattern_of_next = (tree.parents[:-1] == np.arange(1, size)) & (tree.counts[:-1] == tree.counts[1:] + 1)
    supernodes = np.append(0, np.cumsum(~has_pattern_of_next))
    rows, columns = lower_triangle(tree.order, rows, columns)
    is_outside = supernodes[rows] != supernodes[columns]
    last_neighbours = np.full(size, -1)
    np.maximum.at(last_neighbours, rows[is_outside], columns[is_outside])
    return tree.order[np.lexsort((last_neighbours, supernodes))]
