"""Ordinary files with known answers, in the many ways in which people write them."""

import itertools

import numpy as np

NAMES = (
    list("xyz"),
    list("abd"),
    ["u1", "u2", "u10"],
    ["x_1", "x_2", "v"],
    ["t", "k", "n"],
    ["speed", "Pi", "Pj"],
    ["d1", "e", "f0"],
)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def written(rng, header, rows):
    """A table's text. Cells are whole numbers, floats or words."""
    delimiter, mark = pick(
        rng,
        (",", "."),
        (",", "."),
        (", ", "."),
        (";", ","),
        (";", "."),
        ("\t", "."),
        ("\t", ","),
        (" ", "."),
        ("  ", "."),
        ("|", "."),
    )
    style, quote = pick(rng, "{}", "{:.4f}", "{:.3f}", "{:.6e}"), pick(rng, "", "", '"')

    def cell(value):
        return (
            style.format(value).replace(".", mark)
            if isinstance(value, float)
            else quote + value + quote
            if isinstance(value, str)
            else str(value)
        )

    lines = [
        delimiter.join(map(cell, row)) + pick(rng, *[""] * 9, "  # checked")
        for row in ([header] if header else []) + rows
    ]
    above = pick(rng, [], [], ["# made on Monday"], ["Results", ""], ["% the second run"])
    return pick(rng, "\n", "\r\n", "\n\n").join(above + lines) + pick(rng, "", "\n")


def value(rng):
    return float(pick(rng, 1, 1, -1) * rng.integers(1, 80) / 8)


def entries(rng):
    dim, order, base = int(rng.integers(2, 6)), int(rng.integers(1, 5)), pick(rng, 0, 1)
    indices = list(itertools.combinations_with_replacement(range(dim), order))
    values = np.array(
        [value(rng) * (at in (0, len(indices) - 1) or rng.random() < 0.6) for at in range(len(indices))]
    )
    rows = [
        [*(rng.permutation(own) + base).tolist(), size]
        for own, size in zip(indices, values.tolist(), strict=True)
        if size
    ]
    dense = np.zeros((dim,) * order)
    for own, size in zip(indices, values, strict=True):
        for place in itertools.permutations(own):
            dense[place] = size
    letters = pick(rng, list("ijkl"), ["index", "j", "k", "l"], ["row", "col", "page", "block"])[:order]
    header = pick(rng, None, [*letters, pick(rng, "value", "v", "weight", "A")])
    return pick(rng, ".csv", ".tns", ".tsv"), written(rng, header, rows), {}, dense


def samples(rng):
    data = [
        [value(rng) for _ in range(dim)]
        for dim in [int(rng.integers(2, 5))]
        for _ in range(rng.integers(5, 12))
    ]
    header, rows = ["p", "q", "mass", "x2"][: len(data[0])], [list(row) for row in data]
    if pick(rng, True, False):
        name, cells = pick(
            rng, ("site", ["N", "S", "NE"]), ("day", ["2024-01-15", "2024-02-01"]), ("id", itertools.count(1))
        )
        place = 0 if name == "id" else pick(rng, 0, len(header))
        for row, cell in zip([header, *rows], itertools.chain([name], itertools.cycle(cells)), strict=False):
            row.insert(place, cell)
    header = header if "id" in header else pick(rng, header, header, None)
    return (
        ".csv",
        written(rng, header, rows),
        {"layout": "samples", "order": 2},
        np.transpose(data) @ data / len(data),
    )


def matrix(rng):
    size = int(rng.integers(2, 6))
    half = np.reshape([value(rng) for _ in range(size * size)], (size, size))
    dense, names = half + half.T, ["height", "weight", "age", "x", "y"][:size]
    header, options = pick(rng, None, names), pick(rng, {}, {"layout": "matrix"})
    return ".csv", written(rng, header, dense.tolist()), {"layout": "matrix"} if header else options, dense


def edges(rng):
    dim, order, base = int(rng.integers(5, 8)), pick(rng, 2, 3), pick(rng, 0, 1)
    chosen = [
        own
        for own in itertools.combinations(range(dim), order)
        if rng.random() < 0.5 or own[-1] - own[0] == dim - 1
    ]
    dense, rows, is_weighted = np.zeros((dim,) * order), [], pick(rng, True, False)
    for edge in chosen:
        weight = value(rng) if is_weighted else 1
        rows.append([node + base for node in edge] + [weight] * is_weighted)
        for own in itertools.permutations(edge):
            dense[own] = weight
    names = pick(
        rng,
        ["u", "v", "w"],
        ["node1", "node2", "node3"],
        ["source", "target", "third"] if order == 2 else list("abc"),
    )[:order]
    header = pick(rng, None, names + ["weight"] * is_weighted)
    return ".txt", written(rng, header, rows), {"layout": "edges", "order": order}, dense


def formulas(rng):
    """The answer is the values where the names, in any order, are 2, 3 and 5."""
    names, lines, values = pick(rng, *NAMES), [], []
    times, power, gap, label = (
        pick(rng, "*", " ", " * "),
        pick(rng, "^", "**"),
        pick(rng, "", " "),
        pick(rng, "", "f{}", "state"),
    )
    glue = pick(rng, times, "") if times == " " and "e" not in names else times
    for output in range(3 if label == "state" else rng.integers(1, 3)):
        text, total = "", 0.0
        for exponents in [*np.eye(3, dtype=int), *rng.integers(0, 3, (2, 3))]:
            factor = value(rng)
            factors = times.join(
                name + f"{power}{k}" * int(k > 1) for name, k in zip(names, exponents, strict=True) if k
            )
            text += f"{gap}{'+' if factor > 0 else '-'}{gap}{abs(factor):g}" + (glue + factors) * bool(
                factors
            )
            total += factor * np.prod(np.array([2, 3, 5]) ** exponents)
        text = text + f"{gap}-{gap}1"
        lines.append(
            (f"{names[output] if label == 'state' else label.format(output + 4)} =" if label else "") + text
        )
        values.append(total - 1)
    return (
        ".txt",
        pick(rng, "\n", ";\n", "\r\n").join(lines),
        {},
        (dict(zip(names, (2, 3, 5), strict=True)), values),
    )


KINDS = (entries, samples, matrix, edges, formulas)


def is_right(found, answer):
    if isinstance(answer, tuple):
        point, values = answer
        return set(getattr(found, "variables", ())) == set(point) and np.allclose(
            found([point[name] for name in found.variables]), values
        )
    dense = found.to_dense()
    return dense.shape == answer.shape and np.allclose(dense, answer, atol=1e-9)
