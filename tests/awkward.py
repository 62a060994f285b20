"""Tables with awkward names, titles and labels, and the truth of each.

`python tests/awkward.py FOLDER...` writes data/corpus.jsonl again. Each folder holds a release, and is named
for its commit. The corpus keeps the files that at least one of them reads rightly.
"""

import csv
import io
import itertools
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from ordinary import pick, value

CORPUS = Path(__file__).parent / "data/corpus.jsonl"
TITLES = ["Results", "Results of the experiment", "Run 7", "Table 2: the fit", "Site A, north",
          "made in 2024", "# checked", "% second run", "x y z", "Values", "Weights of the edges"]  # fmt: skip
LABELS = ["north", "#2", "% fat", "C#", "Plot 1 #2", "run #1", '5" bolt', "a, b", "n.d.", "x;y", "A1", "# no",
          "it's", "über", "two\nlines", "mean", "// c", "NA", "1st", "=1+1", "a|b"]  # fmt: skip
VARIABLES = ["a", "mass (kg)", "weight", "value", "x.1", "label", "% fat", "n#", "time", "idx", "y", "T_max"]
INDICES = [["i", "j", "k"], ["row_id", "col_id", "page_id"], ["idx", "col", "k"], ["label", "j", "k"],
           ["index", "j", "k"], ["id", "j", "k"], ["x", "y", "z"],
           ["mode 1", "mode 2", "mode 3"]]  # fmt: skip
NODES = [["source", "target", "via"], ["from", "to", "third"], ["u", "v", "w"],
         ["node1", "node2", "node3"], ["a_id", "b_id", "c_id"]]  # fmt: skip


def written(rng, header, rows, titles=TITLES):
    delimiter = pick(rng, ",", ",", ";", "\t", " ")
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows([header, *rows] if header else rows)
    title = pick(rng, "", "", f"{pick(rng, *titles)}\n", f"{pick(rng, *titles)}\n\n")
    return title + pick(rng, "", "", "", "# ") * bool(header) + file.getvalue()


def symmetric(dim, listed):
    dense = np.zeros((dim,) * len(listed[0][0]))
    for indices, size in listed:
        for place in itertools.permutations(indices):
            dense[place] = size
    return dense


def samples(rng, labels=LABELS, titles=TITLES):
    data = [
        [value(rng) + 0.01 for _ in range(dim)] for dim in [pick(rng, 2, 3)] for _ in range(pick(rng, 3, 6))
    ]
    header = list(rng.choice(VARIABLES, len(data[0]), replace=False))
    rows = [[f"{number:.2f}" for number in row] for row in data]
    data = np.array(rows, float)
    if pick(rng, True, True, False):
        place = pick(rng, 0, 0, 1, len(header))
        header.insert(place, pick(rng, "site", "note", "label_2", "name"))
        for row in rows:
            row.insert(place, pick(rng, "plain", "other", pick(rng, *labels)))
    text = written(rng, pick(rng, header, header, None), rows, titles)
    return text, {"layout": "samples", "order": 2}, data.T @ data / len(data)


def entries(rng, labels=LABELS, titles=TITLES):
    dim, order = pick(rng, 2, 3, 4), pick(rng, 2, 3)
    every = list(itertools.combinations_with_replacement(range(dim), order))
    listed = [
        (place, value(rng) + 0.01)
        for place in every
        if place in every[:: len(every) - 1] or rng.random() < 0.5
    ]
    header = [*pick(rng, *INDICES)[:order], pick(rng, "value", "weight", "v", "coef")]
    rows = [[*(index + 1 for index in place), f"{size:.4f}"] for place, size in listed]
    if pick(rng, True, False, False):
        header.append(pick(rng, "note", "label", "who"))
        rows = [[*row, pick(rng, "plain", pick(rng, *labels))] for row in rows]
    return written(rng, pick(rng, header, header, None), rows, titles), {}, symmetric(dim, listed)


def edges(rng, labels=LABELS, titles=TITLES):
    dim, order, is_weighted = 5, pick(rng, 2, 2, 3), pick(rng, True, False)
    every = itertools.combinations(range(dim), order)
    chosen = [edge for edge in every if edge[-1] - edge[0] in (order - 1, dim - 1) or rng.random() < 0.3]
    listed = [(edge, value(rng) + 0.01 if is_weighted else 1) for edge in chosen]
    names = pick(rng, range(1, 6), range(5), ["ann", "bob", "c#", "dee", "eve"])
    header = pick(rng, *NODES)[:order] + ["weight"] * is_weighted
    rows = [[names[node] for node in edge] + [f"{size:.4f}"] * is_weighted for edge, size in listed]
    if pick(rng, True, False, False):
        header.append("note")
        rows = [[*row, pick(rng, "plain", pick(rng, *labels))] for row in rows]
    elif pick(rng, True, False, False):
        header = None
    return written(rng, header, rows, titles), {"layout": "edges"}, symmetric(dim, listed)


KINDS = (samples, entries, edges)


def outcome(text, options, truth, folder):
    """Whether `load` is right, and its warnings or its error."""
    import steroid

    (path := Path(folder, "table.csv")).write_bytes(text.encode())
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            tensor = steroid.load(path, **options)
        except (ValueError, TypeError, MemoryError) as error:
            return False, [error]
    is_right = (tensor.dim,) * tensor.order == np.shape(truth) and np.allclose(tensor.to_dense(), truth)
    return bool(is_right), [warning.message for warning in told]


def cases(count=300):
    return [kind(np.random.default_rng(seed)) for kind in KINDS for seed in range(count)]


if __name__ == "__main__" and sys.argv[1] == "--judge":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps([outcome(*case, scratch)[0] for case in cases()]))
elif __name__ == "__main__":
    verdicts = {}
    for release in map(Path, sys.argv[1:]):
        paths = {"PYTHONPATH": f"{release}{os.pathsep}{release / 'backends'}"}
        printed = subprocess.check_output([sys.executable, __file__, "--judge"], env=os.environ | paths)
        verdicts[release.name[-7:]] = json.loads(printed)
    with CORPUS.open("w") as corpus:
        for at, (text, options, truth) in enumerate(cases()):
            if readers := [name for name in verdicts if verdicts[name][at]]:
                record = {
                    "text": text,
                    "options": options,
                    "truth": truth.round(8).tolist(),
                    "read_by": readers,
                }
                print(json.dumps(record, separators=(",", ":")), file=corpus)
