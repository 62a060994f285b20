"""For each heuristic, what replaces it to switch it off, and the families in which it can act."""

from steroid._nonlinear.search import TermSearch

EXACT = ["beyond the catalecticant", "generic", "weights over decades", "monomials"]


HEURISTICS = {
    "rank at the widest gap": (
        {"_nonlinear.shortest._REAL_GAP": 1e300},
        ["loose tolerance", "weights over decades"],
    ),
    "second search, not equilibrated": (
        {"_nonlinear.shortest._or_plainly": lambda search, found: [found]},
        ["mixed units", "weights over decades"],
    ),
    "new vectors for weak terms": (
        {"_nonlinear.graded.GradedSearch.or_restarted": TermSearch.or_restarted},
        ["weights over decades", "mixed units", "beyond the catalecticant"],
    ),
    "careful pruning": (
        {"_nonlinear.graded.GradedSearch.shorter": TermSearch.shorter},
        ["weights over decades", "mixed units", "beyond the catalecticant"],
    ),
    "random starts": (
        {"_nonlinear.search.TermSearch.or_restarted": lambda self, track: track},
        [*EXACT, "approximations", "noisy terms"],
    ),
    "refinement near the tolerance": (
        {"_nonlinear.search.TermSearch.released": lambda self, track: track},
        ["loose tolerance", "generic"],
    ),
    "basic fit of a pruned tree": (
        {"_low_rank.method.generic_leaves": lambda *_: 0},
        ["monomials", "generic"],
    ),
    "early exit near the bound": ({"_nonlinear.approximate._CLEAR": 0.0}, ["noisy terms", "approximations"]),
    "second maximum at rank 1": ({"_nonlinear.approximate._RIVAL": 1e9}, ["fields"]),
    "truncated HOSVD of noisy input": (
        {"_low_rank.method.FEWEST_DIMENSIONS": 10**9},
        ["noisy terms", "approximations"],
    ),
    "starts from the data": (
        {"_low_rank.wide.WideTerms._or_from_seeds": lambda self, form, basis, rank, *terms: terms},
        ["samples", "sparse entries"],
    ),
    "search after column generation": ({"_decompose.exact._NEAR_THE_CONE": 0.0}, ["nonnegative decompose"]),
    "column generation after the search": ({"_low_rank.method.MAX_PASSES": 0}, ["nonnegative sums"]),
    "decouple: paired directions": (
        {"_decouple.compact.paired_directions": lambda problem: []},
        ["few branches", "crowded branches", "many branches"],
    ),
    "decouple: degree-limited starts": (
        {"_decouple.compact.BranchSearch._tapered": lambda *_: None},
        ["crowded branches", "dense maps"],
    ),
    "decouple: high degrees first": (
        {"_decouple.compact.peeled": lambda problem, full, starts, *_: starts},
        ["crowded branches"],
    ),
    "decouple: top degree by low_rank": (
        {"_decouple.compact.top_directions": lambda *_: []},
        ["few branches", "many branches"],
    ),
    "decouple: directions from derivatives": (
        {"_decouple.compact.exact_directions": lambda spans: []},
        ["few branches", "crowded branches", "many branches"],
    ),
    "decouple: growth in strides": (
        {"_decouple.compact.BranchSearch.is_small": True},
        ["dense maps"],
    ),
    "decouple: last polish": (
        {"_decouple.compact.BranchSearch._is_rough": lambda *_: False},
        ["few branches", "dense maps"],
    ),
}
