"""
The centrality of a hypergraph
==============================

Rank the authors of some papers: an author is central who writes with central pairs of others.
"""

import matplotlib.pyplot as plt
import numpy as np

import steroid

papers = ["A B C", "A B D", "A C D", "B C D", "D E F", "F G H", "F I J", "F K L", "F M N"]
authors, edges = np.unique([paper.split() for paper in papers], return_inverse=True)
hypergraph = steroid.SymmetricTensor.from_entries(edges, np.ones(len(papers)), dim=len(authors))
centralities = steroid.h_eigenpair(hypergraph).vector

# F has written most, but with authors who have written nothing else.
for place in np.argsort(-centralities.round(9), kind="stable")[:6]:
    print(f"{authors[place]}: centrality {centralities[place]:.3f}, papers {np.sum(edges == place)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.bar(authors, np.bincount(edges.ravel()), color="0.6")
left.set(title="Papers")
right.bar(authors, centralities)
right.set(title="Centrality")
plt.show()
