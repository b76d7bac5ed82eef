"""Determinantal processes on graphs: the edges of a random spanning tree and the roots of a random forest.

`spanning_tree` and `forest_roots` give the processes, whose matrices are dense. `sample_tree` and `sample_forest_roots`
draw from the same laws by random walks, on millions of nodes.
"""

from jdpp.graphs._edges import edge_list
from jdpp.graphs._processes import forest_roots, spanning_tree
from jdpp.graphs._sample import sample_forest_roots, sample_tree

__all__ = ["edge_list", "forest_roots", "sample_forest_roots", "sample_tree", "spanning_tree"]
