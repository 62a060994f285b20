"""Real tables: what is used, what is left out, and where there is doubt."""

import gzip
import json
import logging
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import oracle
import ordinary
from steroid import AmbiguityWarning, InputError, load
from steroid._io.load import checked_request, read_points

TABLES = oracle.ROOT / "tests/data/tables"
MEANS, EDGES, MATRIX = {"layout": "samples", "order": 1}, {"layout": "edges"}, {"layout": "matrix"}
CORRELATIONS = [[1, 0.5, 0.2], [0.5, 1, 0.1], [0.2, 0.1, 1]]
WEIGHTED = [[0, 5, 9, 0], [5, 0, 2, 0], [9, 2, 0, 1], [0, 0, 1, 0]]


def graph(dim, *edges):
    dense = np.zeros((dim,) * len(edges[0]))
    for edge in edges:
        for order in np.ndindex(*[len(edge)] * len(edge)):
            if len(set(order)) == len(edge):
                dense[tuple(edge[at] for at in order)] = 1
    return dense


def doubting(message):
    return pytest.warns(AmbiguityWarning, match=message) if message else nullcontext()


@pytest.mark.parametrize(
    ("name", "options", "expected", "doubt"),
    [
        ("id_not_counting.csv", MEANS, [0.4375, 1.875], "id looks like an id.*columns='a,b'"),
        ("id_not_counting.csv", MEANS | {"columns": ["b", 0]}, [1.875, 103.5], None),
        ("r_write_table.txt", MEANS, [0.4375, 1.875], None),
        ("wavelength_named.csv", MEANS, [80.21, 82.42, 84.3], "header=True"),
        ("wavelength_named.csv", MEANS | {"header": True}, [0.2625, 0.525, 0.375], None),
        ("total.csv", MEANS, [1.75 / 3, 6.5 / 3], None),
        ("hash_in_text.csv", MEANS, [1.75 / 3, 6.5 / 3, 8], None),
        ("hash_header.csv", MEANS, [0.6875, 1.875], None),
        ("thousands_space_tab.tsv", MEANS, [20.5, 3024.5 / 3], None),
        ("dates.csv", MEANS, [-0.25 / 3, 6.5 / 3], None),
        ("datetime.csv", MEANS, [-0.25 / 3, 6.5 / 3], None),
        ("na_word_col.csv", MEANS, [1.75 / 3, 6.5 / 3], None),
        ("first_row_blank.csv", MEANS | {"missing": "drop"}, [0.75, 2], None),
        ("first_row_typo.csv", MEANS | {"columns": "c,b"}, [2.5, 1.875], None),
        ("entries_ids.csv", {}, [[2.5, 3], [3, 4]], "looks like an id"),
        ("entries_idx.csv", {}, [2.5, 3, 4], None),
        (
            "entries_star.csv",
            {},
            [[2.5, 3.5, 4.5, 1.5], [3.5, 0, 0, 0], [4.5, 0, 0, 0], [1.5, 0, 0, 0]],
            "counts the rows",
        ),
        ("entries_semicolon_point3.csv", {}, [[1.125, 1.375, 0], [1.375, 2.625, 0], [0, 0, 1]], "decimal="),
        ("edges_count.csv", EDGES, WEIGHTED, "count was taken for the edges' weights"),
        ("edges_weights.csv", EDGES, WEIGHTED, None),
        ("edges_head_noopt.csv", {}, [2, 3, 4], "layout='edges'"),
        ("edges_hmetis.txt", EDGES, graph(7, (3, 6), (0, 1), (0, 6), (4, 5), (1, 2)), "header=True"),
        ("edges_hmetis.txt", EDGES | {"header": True}, graph(7, (0, 1), (0, 6), (4, 5), (1, 2)), None),
        ("edges_mixed.txt", EDGES | {"order": 3}, graph(4, (0, 1, 2), (1, 2, 3)), None),
        ("edges_first012.txt", EDGES, graph(5, (0, 1, 2), (1, 2, 3), (0, 2, 4), (2, 3, 4)), None),
        ("edges_names.csv", EDGES, graph(3, (0, 1), (1, 2)), None),
        ("edges_nx.txt", EDGES, graph(4, (0, 1), (1, 2), (0, 3)), None),
        ("dist012.csv", MATRIX, [[0, 1, 2], [1, 0, 1], [2, 1, 0]], None),
        ("corr_weight2.csv", {}, np.eye(2), None),
        ("corr_weight.csv", {}, CORRELATIONS, None),
        ("corr_r.txt", {}, CORRELATIONS, None),
        ("corr_lower.csv", MATRIX, CORRELATIONS, None),
        (
            "fibre_a2_packed.csv",
            {"dim": 3, "order": 2},
            [
                [[0.6, 0.05, 0], [0.05, 0.3, 0], [0, 0, 0.1]],
                [[0.5, 0.02, 0.01], [0.02, 0.4, 0], [0.01, 0, 0.1]],
            ],
            None,
        ),
        ("mm.mtx", {}, [[2.5, 1, 0], [1, 0, 0], [0, 0, 4]], None),
        ("matrix.dat", {}, [[1.5, 0.2], [0.2, 2.5]], None),
        ("beside_options.mat", {}, np.ones((2, 2, 2)), r"A was read, and not C\{1\}"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_tables_with_known_answers(name, options, expected, doubt):
    with doubting(doubt):
        tensor = load(TABLES / name, **options)
    np.testing.assert_allclose(tensor.to_dense(), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("first_row_blank.csv", MEANS, "line 2: a value is missing; pass missing='drop'"),
        ("first_row_typo.csv", MEANS | {"missing": "drop"}, "line 2: '<0.1'"),
        ("edges_mixed.txt", EDGES, "2 of size 2, 2 of size 3; pass order="),
        ("dates.csv", MEANS | {"columns": "a,c"}, "no columns 'c'.*date, a, b"),
        ("dates.csv", MEANS | {"columns": [3]}, "no columns 3"),
        ("dates.csv", MEANS | {"columns": "date"}, "line 2: '2024-01-15'"),
        ("dates.csv", MEANS | {"missing": "fill"}, "missing must be one of"),
    ],
)
def test_refusals_name_their_cause(name, options, cause):
    with pytest.raises(InputError, match=cause):
        load(TABLES / name, **options)


def test_what_needs_a_closer_look():
    stiffness = load(TABLES / "voigt_abaqus_order_sym.csv", layout="voigt", symmetrize=True).to_dense()
    assert [stiffness[0, 0, 1, 1], stiffness[0, 0, 2, 2], stiffness[1, 1, 2, 2]] == pytest.approx([1, 2, 4])
    assert load(TABLES / "voigt_labelled.csv", layout="voigt").to_dense()[0, 1, 0, 1] == 1
    assert load(TABLES / "entries_0idx.tns").to_dense()[1, 4, 1] == 1
    assert load(TABLES / "state_update.txt")([2, 3]).tolist() == [3, 25]
    with doubting("affine was read, and not T"):
        load(TABLES / "batch_beside_affine.npz")


@pytest.mark.parametrize(
    ("name", "expected", "doubt"),
    [
        ("points_upper.csv", [[20, 1.5], [30, 2.5]], None),
        ("points_savetxt.csv", [[20, 1.5], [30, 2.5]], None),
        ("points_units_in_name.csv", [[20, 1.5], [30, 2.5]], None),
        ("points_one_name.csv", [[20, 1.5], [30, 2.5]], "took y for v"),
        ("points_first_01.csv", [[0, 1], [0.5, 2], [1, 3]], "taken for data"),
        ("na_word_col.csv", [[0.5, 1.5], [1, 2], [0.25, 3]], "a for u, b for v"),
    ],
)
def test_operating_points(name, expected, doubt):
    with doubting(doubt):
        assert read_points(TABLES / name, ("u", "v"), checked_request({})).tolist() == expected


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ('a,note,b\n1.5,"two\nlines, ""quoted""",2\n2.5,"#1 | 2; 3",4\n', MEANS, [2, 3]),
        ("day;a\n15.01.2024;1.234,5\n16.01.2024;0,5\n", MEANS | {"decimal": ","}, [617.5]),
        ("when\ta\n2024-01-15 10:00:00\t1.5\n2024-01-15 10:01:00\t2.5\n", MEANS, [2]),
        ("1,0.5,0.2\n1,0.1\n1\n", {}, CORRELATIONS),
        (",a,b,c\na,1,0.5,0.2\nb,,1,0.1\nc,,,1\n", {}, CORRELATIONS),
        (",a,id,c\nc,0.2,0.1,1\na,1,0.5,0.2\nid,0.5,1,0.1\n", {}, CORRELATIONS),
        ("Dxx,Dyy,Dxy\n1.5,2,3\n", {"dim": 2, "order": 2}, [[[1.5, 3], [3, 2]]]),
        ("0 1 {'weight': 2.5, 'kind': 'a b'}\n1 1 {}\n", EDGES, [[0, 2.5], [2.5, 1]]),
        ("n10 n2 0.5\nn2 n2 3\n", EDGES, [[3, 0.5], [0.5, 0]]),
        ("ann bob cy\nbob dee\n", EDGES | {"order": 2}, graph(4, (1, 3))),
        ("sep=,\nClub\nfrom,to,kind\nann,bob,friend\nbob,cy,foe\n", EDGES, graph(3, (0, 1), (1, 2))),
        (",Height,Weight\nheight,1,0\nweight,0,2\n", {}, [[1, 0], [0, 2]]),
        ("day,a,spare\n15 Jan 2024,1.5,\n16 Jan 2024,2.5,\n", MEANS, [2]),
        ("site,a,b\nN,,\nS,1.5,2\nE,2.5,4\n", MEANS | {"missing": "drop", "columns": "b"}, [3]),
        ("1,2,friend\n2,3,foe\n", EDGES, graph(3, (0, 1), (1, 2))),
    ],
)
@pytest.mark.parametrize("packed", [False, True])
def test_other_spellings(tmp_path, text, options, expected, packed):
    path = tmp_path / ("a.csv.gz" if packed else "a.csv")
    path.write_bytes(gzip.compress(text.encode("utf-16")) if packed else text.encode())
    np.testing.assert_allclose(load(path, **options).to_dense(), expected)


def test_the_log_says_what_was_read(tmp_path, caplog):
    (tmp_path / "a.csv").write_text(
        "Field notes\n\nday,site,a,b\n2024-01-01,N,1.5,2\n2024-01-02,S,NA,3\n2024-01-03,E,2,4\n"
    )
    with caplog.at_level(logging.INFO, "steroid"):
        load(tmp_path / "a.csv", missing="drop", **MEANS)
    assert caplog.messages == [
        "read: left out: column day (dates), site (words)",
        "read: left out: 1 incomplete rows, on line 5",
        "read: left out as titles: line 1",
        "read: 2 rows from line 4 on; column a, b",
    ]


def test_a_column_is_typed_by_all_its_rows(tmp_path, rng):
    frame = pd.DataFrame(
        {"late": np.nan, "a": rng.random(40_000), "code": [f'"{at}", b' for at in range(40_000)]}
    )
    frame.loc[30_000:, "late"], frame.loc[:3, "code"] = 0.5, "7"
    frame.to_csv(tmp_path / "a.csv", index=False)
    with doubting("column code was left out"):
        means = load(tmp_path / "a.csv", missing="drop", **MEANS).values
    np.testing.assert_allclose(means, [0.5, frame.a[30_000:].mean()])


def test_hif_and_matrix_market(tmp_path):
    incidences = [
        {"edge": edge, "node": node} for edge, nodes in enumerate(["ab", "bcd", "ac"]) for node in nodes
    ]
    stored = {"incidences": incidences, "edges": [{"edge": 2, "weight": 3}], "nodes": [{"node": "e"}]}
    (tmp_path / "a.json").write_text(json.dumps(stored))
    np.testing.assert_array_equal(
        load(tmp_path / "a.json", order=2).to_dense(), graph(5, (0, 1)) + 3 * graph(5, (0, 2))
    )
    for matrix in (np.array(CORRELATIONS), scipy.sparse.coo_array(CORRELATIONS)):
        scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
        np.testing.assert_array_equal(load(tmp_path / "a.mtx").to_dense(), CORRELATIONS)


@pytest.mark.parametrize(
    ("name", "columns", "doubt"),
    [
        ("penguins.csv", ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"], None),
        ("dowjones.csv", ["Price"], None),
        ("attention.csv", ["subject", "solutions", "score"], "looks like an id"),
        ("exercise.csv", ["pulse"], "looks like an id|1 min"),
    ],
)
def test_public_tables(name, columns, doubt):
    path = oracle.shared_data(f"tables/{name}")
    with doubting(doubt):
        np.testing.assert_allclose(
            load(path, missing="drop", **MEANS).values, pd.read_csv(path)[columns].mean()
        )


def test_public_hypergraphs():
    path = oracle.shared_data("tables/NDC-classes-unique-hyperedges.txt")
    triples = sum(len(line.split()) == 3 for line in path.read_text().splitlines())
    assert load(path, order=3, **EDGES).norm() ** 2 == pytest.approx(6 * triples)
    path = oracle.shared_data("tables/diseasome.json")
    edges = pd.DataFrame(json.loads(path.read_text())["incidences"]).groupby("edge").node.agg(frozenset)
    assert load(path, order=3).norm() ** 2 == pytest.approx(
        6 * len({edge for edge in edges if len(edge) == 3})
    )


@pytest.mark.filterwarnings("ignore::steroid.AmbiguityWarning")
@pytest.mark.parametrize("kind", ordinary.KINDS)
def test_ordinary_files_are_read_rightly(tmp_path, kind):
    """Only a comma that may group thousands has to be asked about."""
    for seed in range(300):
        suffix, text, options, answer = kind(np.random.default_rng(seed))
        (path := tmp_path / f"file{suffix}").write_bytes(text.encode())
        try:
            found = load(path, **options)
        except InputError as error:
            assert "thousands" in str(error), text
            found = load(path, decimal=",", **options)
        assert ordinary.is_right(found, answer), text
