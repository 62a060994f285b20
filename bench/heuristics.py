"""For each heuristic, what replaces it to switch it off, and the families in which it can act."""

from steroid._low_rank.search import TermSearch

EXACT = ["beyond the catalecticant", "generic", "weights over decades", "monomials"]


HEURISTICS = {
    "rank at the widest gap": (
        {"_low_rank.shortest._REAL_GAP": 1e300},
        ["loose tolerance", "weights over decades"],
    ),
    "second search, not equilibrated": (
        {"_low_rank.shortest._or_plainly": lambda search, found: [found]},
        ["mixed units", "weights over decades"],
    ),
    "new vectors for weak terms": (
        {"_low_rank.graded.GradedSearch.or_restarted": TermSearch.or_restarted},
        ["weights over decades", "mixed units", "beyond the catalecticant"],
    ),
    "careful pruning": (
        {"_low_rank.graded.GradedSearch.shorter": TermSearch.shorter},
        ["weights over decades", "mixed units", "beyond the catalecticant"],
    ),
    "random starts": (
        {"_low_rank.search.TermSearch.or_restarted": lambda self, track: track},
        [*EXACT, "approximations", "noisy terms"],
    ),
    "refinement near the tolerance": (
        {"_low_rank.search.TermSearch.released": lambda self, track: track},
        ["loose tolerance", "generic"],
    ),
    "basic fit of a pruned tree": (
        {"_low_rank.method.generic_leaves": lambda *_: 0},
        ["monomials", "generic"],
    ),
    "early exit near the bound": ({"_low_rank.approximate._CLEAR": 0.0}, ["noisy terms", "approximations"]),
    "second maximum at rank 1": ({"_low_rank.approximate._RIVAL": 1e9}, ["fields"]),
    "truncated HOSVD of noisy input": (
        {"_low_rank.method.FEWEST_DIMENSIONS": 10**9},
        ["noisy terms", "approximations"],
    ),
    "starts from the data": (
        {"_low_rank.implicit.ImplicitTerms._or_from_seeds": lambda self, form, basis, rank, *terms: terms},
        ["samples", "sparse entries"],
    ),
    "search after column generation": (
        {"_low_rank.nonnegative._NEAR_THE_CONE": 0.0},
        ["nonnegative decompose"],
    ),
    "column generation after the search": ({"_low_rank.method.MAX_PASSES": 0}, ["nonnegative sums"]),
    "decouple: paired directions": (
        {"_decouple.search.paired_directions": lambda problem: []},
        ["few branches", "crowded branches", "many branches"],
    ),
    "decouple: degree-limited starts": (
        {"_decouple.search.BranchSearch._tapered": lambda *_: None},
        ["crowded branches", "dense maps"],
    ),
    "decouple: high degrees first": (
        {"_decouple.search.peeled": lambda problem, full, starts, *_: starts},
        ["crowded branches"],
    ),
    "decouple: top degree by low_rank": (
        {"_decouple.search.top_directions": lambda *_: []},
        ["few branches", "many branches"],
    ),
    "decouple: directions from derivatives": (
        {"_decouple.search.exact_directions": lambda spans: []},
        ["few branches", "crowded branches", "many branches"],
    ),
    "decouple: growth in strides": (
        {"_decouple.search.BranchSearch.is_small": True},
        ["dense maps"],
    ),
    "decouple: last polish": (
        {"_decouple.search.BranchSearch._is_rough": lambda *_: False},
        ["few branches", "dense maps"],
    ),
}
