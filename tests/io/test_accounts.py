"""Every line and column of a table is accounted for, and what a message suggests works when it is pasted."""

import ast
import gzip
import io
import json
import logging
import os
import re
import shlex
import signal
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.io

import awkward
import oracle
from steroid import AmbiguityWarning, InputError, TooLargeError, load
from steroid._cli import main as command
from steroid._core import memory
from steroid._io import sheet

MEANS = {"layout": "samples", "order": 1}
EDGES = {"layout": "edges"}
BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
TRIANGLE = [[0, 2, 3], [2, 0, 5], [3, 5, 0]]
LABVIEW = (
    "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t3\t3\t\n"
    "Delta_X\t0,01\t0,01\t\n***End_of_Header***\t\t\t\nX_Value\tf\tv\tComment\n\t1,5\t2,0\n\t2,5\t4,0\n"
)
LOGGER = (
    '"TOA5","hut","CR6"\n"TIMESTAMP","f","v"\n"TS","m/s","W"\n"","Smp","Avg"\n'
    '"2020-06-01",1.5,2\n"2020-06-02",2.5,4'
)


@pytest.fixture
def read(tmp_path):
    def read(text, suffix=".csv", **options):
        (path := tmp_path / f"table{suffix}").write_text(text)
        return load(path, **options)

    return read


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("run,a,b\nA1,1.5,2\n#2,2.5,4\nA3,2,3\n", MEANS, [2, 3]),
        ("what,a,b\nmass,1.5,2\n% fat,2.5,4\nlength,2,3\n", MEANS, [2, 3]),
        ("a,site,b\n1.5,Plot 1 #2,2\n2.5,Plot 2 # 1,4\n", MEANS, [2, 3]),
        ("a,b\n1.5,2 # was 3,4\n# 9,9\n2.5,4#checked\n", MEANS, [2, 3]),
        ('a,b,note\n1.5,2,"ok\n2.5,4,fine\n2,9,a 5" bolt\n2,-3,x\n', MEANS, [2, 3]),
        ('site,a,b\nN,1.5,2\n",2.5,4\n",2,9\nS,2,-3\n', MEANS, [2, 3]),
        ('site,a,b\n"two\nlines",1.5,2\nS,2.5,4\n', MEANS, [2, 3]),
        ("site,a,b\nN,1.5,2\nS,n.d.,9\nE,2.5,4\n", MEANS | {"missing": "drop"}, [2, 3]),
        ("     a  b\n0  1.5  2\n1  2.5  4\n", MEANS, [2, 3]),
        ("rownames,a,b\n4,1.5,2\n11,2.5,4\n", MEANS, [2, 3]),
        ("time,f,v\ns,V,mm\n0,1.5,2\n0.1,2.5,4\n", MEANS | {"columns": "f,v"}, [2, 3]),
        ("X,f,v,\nSecond,Volt,Volt,\n-3e-06,1.5,2,\n-2e-06,2.5,4,\n", MEANS | {"columns": "f,v"}, [2, 3]),
        ("Length,2\nRate,1e3\nTIME,f,v\n0,1.5,2\n1,2.5,4\n", MEANS | {"columns": "f,v"}, [2, 3]),
        ("Site A, north\nf,v\n1.5,2\n2.5,4\n", MEANS | {"columns": "f,v"}, [2, 3]),
        (LOGGER, MEANS | {"columns": "f,v"}, [2, 3]),
        (LABVIEW, MEANS | {"columns": "f,v"}, [2, 3]),
        (LABVIEW, MEANS, [2, 3]),
        ("a,b\n1.5,2\n2.5,4\n\nSource: survey 2020; table 3\n", MEANS, [2, 3]),
        ("Run 7\n\n1.5 2\n2.5 4\n", MEANS, [2, 3]),
        ("# a,b,label\n1.5,2,1\n2.5,4,0\n", MEANS, [2, 3, 0.5]),
        ("9,9\n8,8\na,b\n1.5,2\n2.5,4\n", MEANS | {"skip": 2, "columns": "a,b"}, [2, 3]),
        ("! a,b\n1.5,2 ! 9\n!9,9\n2.5,4\n", MEANS | {"comment": "!", "columns": "a,b"}, [2, 3]),
        ("tag,a,b\n#up,1.5,2\n// down,2.5,4\n", MEANS | {"comment": None}, [2, 3]),
        ("source,target\nJava,C#\nC,C#\n", EDGES, PATH),
        ("ann bob # old, close\nbob cy # new, far\n", EDGES, PATH),
        ("source,weight,target\n0,2,1\n1,5,2\n2,3,0\n", EDGES, TRIANGLE),
        ("weight,target,source\n2,ann,bob\n5,bob,cy\n3,ann,cy\n", EDGES, TRIANGLE),
        ("id,source,target,weight\n1,ann,bob,2\n2,bob,cy,5\n3,ann,cy,3\n", EDGES, TRIANGLE),
        ("Friends\na,b,since\nann,bob,2\nbob,cy,5\nann,cy,3\n", EDGES, TRIANGLE),
        ("# u v weight\n1 2 2\n2 3 5\n1 3 3\n", EDGES, TRIANGLE),
        ("# weight source target\n2 1 2\n5 2 3\n3 1 3\n", EDGES, TRIANGLE),
        ("user,item\n1,pear\n2,pear\n", EDGES, [[0, 0, 1], [0, 0, 1], [1, 1, 0]]),
        ("source,target,via\n1,2,3\n", EDGES, awkward.symmetric(3, [((0, 1, 2), 1)])),
        ("row_id,col_id,value\n1,2,2\n2,3,5\n1,3,3\n", {}, TRIANGLE),
        ("idx,col,value\n1,2,0.5\n2,2,2\n3,1,1\n", {}, [[0, 0.5, 1], [0.5, 2, 0], [1, 0, 0]]),
        ("label,j,value\n1,1,0.5\n2,2,3\n", {}, [[0.5, 0], [0, 3]]),
        ("Results of the experiment\n1\t1\t0.5\n1\t2\t2\n2\t2\t3\n", {}, [[0.5, 2], [2, 3]]),
        (BANNER + "2 2 2\n1 1 1.5D+03\n2 1 2.5d-2\n", {}, [[1500, 0.025], [0.025, 0]]),
        (BANNER + "2 2 2\n1 1 1,5\n2 1 2,5\n", {}, [[1.5, 2.5], [2.5, 0]]),
        (BANNER.lower() + "% made by hand\n2 2 2\n1 1 1.5\n2 1 2.5\n", {}, [[1.5, 2.5], [2.5, 0]]),
        (BANNER + "2 2 3\n1 1 1\n2 1 3\n1 2 3\n", {}, [[1, 3], [3, 0]]),
        (BANNER.replace("real", "integer") + "1 1 1\n1 1 1.5\n", {}, [[1.5]]),
    ],
)
def test_what_is_read_without_a_doubt(read, text, options, expected):
    np.testing.assert_allclose(read(text, **options).to_dense(), expected)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (BANNER + "2 2 1\n1 1 1.5x\n", {}, "line 3: '1 1 1.5x' is no entry"),
        (BANNER + "2 2 1\n1 1 1 500\n", {}, "line 3"),
        (BANNER + "2 2 1\n1.5 1 2\n", {}, "line 3"),
        (BANNER + "2 2 2\n2 1 3\n1 2 4\n", {}, "conflicting"),
        ("4\n1,2\n1,3\n1,4\n2,3\n", EDGES, "1 of size 1, 4 of size 2"),
        ("1," * 20_000, {}, "too many for indices"),
        ("a,b,w\nann,bob,oops\nbob,cy,2.5\n", EDGES, "line 2: the weight"),
        ("ann,bob,\nbob,cy,2.5\ncy,dee,1.5\n", EDGES, "line 1: the weight"),
        ("1\n2\n3\n", EDGES, "at least two nodes"),
        ("a,b\n1.5,2\n2.5,4\n\n3.5,oops\n", MEANS, "line 5: 'oops'"),
        ("1,2\n", {"skip": 1}, "nothing is left"),
        ("1,2\n", {"skip": -1}, "skip must be"),
        ("1,2\n", {"comment": "1"}, "comment must be"),
        ("a,b\n1,2\n" + "1" * 6000 + "x,3\n3,4\n", MEANS, "line 3"),
        ("some words\n" * 300_000, {}, "no rows of numbers in its first"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_what_is_refused(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


def test_the_account_names_every_line_that_was_left_out(read, caplog):
    with caplog.at_level(logging.INFO, "steroid"):
        read('Notes\na,b,c\nV,mm,-\n1.5,2,"x\ny"\n# later\n2.5,4,z\n\nThe end\n', **MEANS)
        read("source,target\n1,2\n2,1\n2,3\n", **EDGES)
    for reason in ("titles: line 1", "units: line 3", "cell: line 5", "comments: line 6", "footer: line 9"):
        assert reason in caplog.text
    assert "merged: 1 repeated edges" in caplog.text


# A file for each message that suggests an option.
ASKING = [
    ("run,a,b\nA1,1.5,2\n# two,2.5,4\nA3,2,3\n", MEANS),
    ("id,a,b\n1,1.5,2\n#2,2.5,4\n2,2,3\n", MEANS),
    ("source,target\nann,bob\n#tag,bob\nbob,cy\n", EDGES),
    ("source,target\nann,bob # 2\nbob,cy\n", EDGES),
    ("1.5,Plot # 1,2\n2.5,Plot # 2,4\n", MEANS),
    ("a,b\n#1,2.5\n#2,3.5\n", MEANS),
    ("u,y\nOVER,OVER\nOVER,OVER\n1.5,2\n2.5,4\n", MEANS),
    ("day,site,a,b\nMon,north,,\nTue,south,,\nWed,east,1.5,2\nThu,west,3.5,4\n", MEANS),
    ("a,b,c,d,e\nx,y,z,w,1\nx,y,z,w,2\nx,y,z,w,\nx,3,4,5,6\n", MEANS),
    ("t,1,2\n0.0,1.5,2\n0.1,3.5,4\n0.3,0.5,7\n", MEANS | {"columns": [1, 2]}),
    ("site,1999,b\nN,1.5,2\nS,2.5,4\n", MEANS),
    ("0,1\n0.5,2\n1.5,3\n", MEANS),
    ("0,1,2\n1,1,2\n1,2,3\n2,2,4\n", {}),
    ("400,500\n0.5,2\n1.5,3\n1,1\n", MEANS),
    ("site,a,b\nN,4,2.5\nS,n.d.,2\nE,0.5,3\n", MEANS),
    ("a,b\n1.5,\n2.5,4\n", MEANS),
    ("1.5,2\n2.5\n3,4\n1,1\n", MEANS),
    ("a,b,c\n1.5,,1\n,4,2\n", MEANS | {"missing": "drop"}),
    ("a,b\n1.5,2 kg\n2.5,4 kg\n", MEANS),
    ('"a, b",it\'s,c,c,d,label\n1.5,2.5,3,1,7,1\n2.5,1,4,0,8,0\n', MEANS),
    (",".join(["user_id", *"abcdefghijklmnop"]) + "\n7" + ",0.5" * 16 + "\n3" + ",1.5" * 16, MEANS),
    ("t,a\n0.5,2\n1.0,1\n1.5,7\n2.0,3\n", MEANS),
    ("a,b\n1.5,2\n2.5,4\n", {"layout": "samples"}),
    ("a\tb\n1,250\t2\n2,500\t3\n", MEANS),
    ("ann,bob\nsource,target\nbob,cy\n", EDGES),
    (",a\n0.5,2\n0.7,1.5\n", MEANS),
    ("a;b\n1.250;2\n1.500;3\n", MEANS),
    ("index,j,value\n1,1,0.5\n2,2,3\n", {}),
    ("id,j,value\n1,1,0.5\n2,2,3\n", {}),
    ("1,1,0.5\n2,2,3\n3,1,0.5\n4,2,3\n", {}),
    ("i,value,j\n1,0.5,1\n2,3,2\n", {}),
    ("3 3 3\n1 1 1.5\n2 1 2.5\n3 2 1\n", {}),
    ("2,2,0.5\n3,3,2\n", {}),
    ("1,2,0.5\n2,1,2\n", {}),
    ("1,2\n2,1\n", {}),
    ("1,2,3,x\n2,2,4,y\n", {}),
    ("source,target\n1,2\n2,3\n3,4\n", {}),
    ("\n".join(" ".join(map(str, row)) for row in np.diag([1.5, 2.5, 0, 0, 0, 0])), {}),
    ("sptensor\n2\n2 2\n1\n1 2 0.5\n", {}),
    ("person,friend\nann,bob\nbob,cy\n", EDGES),
    ("source,target,year,weight\n1,2,2019,2\n2,3,2020,5\n", EDGES),
    ("source,target,with\nann,bob,cy\nbob,cy,ann\n", EDGES),
    ("source,target,count\n1,2,7\n2,3,5\n", EDGES),
    ("a,b,count\n1,2,7\n2,3,5\n", EDGES),
    ("1,likes,2\n2,hates,3\n", EDGES),
    ("1 2\n1 2 3\n", EDGES),
    ("3 4\n1 2\n2 3\n3 4\n", EDGES),
    ("3 4\n1 2\n2 3 4\n3 4\n", EDGES | {"order": 2}),
]
OPTION = re.compile(r"\b([a-z_]+)=('[^']*'|None|True|False|[0-9]+)")
AS_FLAG = re.compile(r"--(?:header|no-header|symmetrize|[a-z-]+(?:[ =]'[^']*'| none| [0-9]+))")


def messages_of(read, text, options):
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            read(text, **options)
        except InputError as error:
            return [str(warning.message) for warning in told] + [str(error)]
    return [str(warning.message) for warning in told]


def choices_in(message, option):
    """Options that "and" joins are one choice."""
    advice = message[message.index("pass ") :] if "pass " in message else ""
    return [found for part in re.split(r" or |; |, or ", advice) if (found := option.findall(part))]


@pytest.mark.parametrize(("text", "options"), ASKING, ids=lambda value: str(value)[:30])
def test_each_suggestion_settles_its_message(read, tmp_path, capsys, text, options):
    [message, *_] = messages_of(read, text, options)
    for choice in choices_in(message, OPTION):
        pasted = options | {name: ast.literal_eval(value) for name, value in choice}
        with warnings.catch_warnings(record=True, action="always") as told:
            read(text, **pasted)
        assert message not in [str(warning.message) for warning in told]

    def run(*more):
        given = [
            f"--{name}={value}".replace(" ", "").translate({91: None, 93: None})
            for name, value in options.items()
        ]
        code = command.main(["decompose", str(tmp_path / "table.csv"), *given, *more])
        return code, capsys.readouterr().err.splitlines()

    _, [line, *_] = run()
    assert len(choices_in(line, AS_FLAG)) >= len(choices_in(message, OPTION))
    for choice in choices_in(message, OPTION) and choices_in(line, AS_FLAG):
        code, lines = run(*shlex.split(" ".join(choice)))
        assert code == 0 and line not in lines


def test_every_message_that_suggests_an_option_is_among_those(read):
    """Each is known by its longest literal part."""
    given = "\n".join(message for case in ASKING for message in messages_of(read, *case))
    unseen = []
    for name in ("audit", "edges", "header", "layouts", "listing", "roles", "sheet", "table", "text"):
        tree = ast.parse((oracle.ROOT / f"steroid/_io/{name}.py").read_text())
        for call in ast.walk(tree):
            if isinstance(call, ast.Call) and ast.unparse(call.func) in ("doubt", "warn", "InputError"):
                parts = [part.value for part in ast.walk(call.args[0]) if isinstance(part, ast.Constant)]
                parts = [part for part in parts if isinstance(part, str)]
                if "pass " in "".join(parts) and max(parts, key=len) not in given:
                    unseen.append(max(parts, key=len))
    assert not unseen


def test_a_quoted_cell_that_holds_a_row_is_told(read):
    with pytest.warns(AmbiguityWarning, match="line 3 was taken for part of a quoted cell"):
        read('a,b,note\n1.5,2,"ok\n3.5,4,fine\n0.5,7,bolt"\n1,1,x\n', **MEANS)


def test_no_file_that_a_release_read_rightly_is_lost(tmp_path):
    """Where the releases differ on what one text means, the latest holds, and there is a warning."""
    for record in map(json.loads, awkward.CORPUS.read_text().splitlines()):
        is_right, messages = awkward.outcome(record["text"], record["options"], record["truth"], tmp_path)
        may_be_an_index = re.match(r"(id|label)\W", record["text"]) and "b407842" not in record["read_by"]
        assert is_right or (may_be_an_index and isinstance(messages[0], AmbiguityWarning)), record


@pytest.mark.parametrize("kind", awkward.KINDS)
def test_whatever_labels_and_titles_say_the_numbers_are_right_or_there_is_a_message(tmp_path, kind):
    pieces = [*"#%\"',;| \t/-.", "//", "a", "Bc", "é", "1", "2.5", "\n", "NA", "e5"]
    for seed in range(400):
        rng = np.random.default_rng(seed)
        texts = ["".join(rng.choice(pieces, rng.integers(1, 6))) for _ in range(8)]
        # A title or a label that has no letter may be numbers, as far as anyone could tell.
        labels = [f"{text}z" if seed % 2 else f"z{text}" for text in texts]
        text, options, truth = kind(rng, labels, [label.replace("\n", " ") for label in labels])
        is_right, messages = awkward.outcome(text, options, truth, tmp_path)
        assert is_right or messages, text


@pytest.mark.parametrize("names", [False, True])
def test_one_long_edge_does_not_widen_the_others(read, monkeypatch, names):
    widths = []
    add = sheet._Typing._add
    monkeypatch.setattr(
        sheet._Typing, "_add", lambda *both: (widths.append(len(both[1].columns)), add(*both))
    )
    rows = [range(at, at + 2) for at in range(500)] + [range(1000), range(2)]
    text = "\n".join(" ".join(f"{'n' * names}{node}" for node in row) for row in rows)
    tensor = read(text, ".txt", order=2, **EDGES)
    assert (tensor.dim, tensor.norm() ** 2) == (1000, pytest.approx(1000)) and max(widths) < 50


def test_pi_may_follow_a_number(read):
    with pytest.warns(AmbiguityWarning, match="pi was taken for the number"):
        assert read("2pi*x^2", ".txt")([3]) == pytest.approx(18 * np.pi)


def test_spaces_around_a_name_in_hif_make_no_second_node(read):
    incidences = [{"edge": at // 2, "node": node} for at, node in enumerate(["a", "b", " b ", "c"])]
    np.testing.assert_array_equal(read(json.dumps({"incidences": incidences}), ".hif").to_dense(), PATH)


@pytest.mark.parametrize("other", [np.ones((2, 3)), 7.0])
def test_an_array_beside_a_cell_is_named(tmp_path, other):
    cell = np.empty(1, object)
    cell[0] = np.eye(2)
    scipy.io.savemat(tmp_path / "a.mat", {"X": other, "C": cell})
    with pytest.warns(AmbiguityWarning, match="and not X") if np.ndim(other) else nullcontext():
        load(tmp_path / "a.mat")


def test_packed_zeros_are_refused_before_they_are_unpacked(tmp_path, monkeypatch, capsys):
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(bytes(2**22)))
    monkeypatch.setattr("steroid._io.volumes._unpack", None)
    assert (
        command.main(["peaks", str(tmp_path / "a.nii.gz"), "--source=mrtrix", "-o", str(tmp_path / "b.nii")])
        == 2
    )
    assert "neither a NIfTI" in capsys.readouterr().err


def test_too_much_standard_input_is_refused(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"1 1 2\n" * 1000)))
    monkeypatch.setattr("steroid._io.text.Budget", lambda: memory.Budget(10_000))
    with pytest.raises(TooLargeError, match="reading this text needs"):
        command.read_source("-", command.request_of(command.Namespace()))


def test_a_formula_may_begin_with_a_minus_sign(capsys):
    assert command.main(["decompose", "-x^2+2y^2", "--json"]) == 0
    assert sorted(json.loads(capsys.readouterr().out)["weights"]) == pytest.approx([-1, 2])


def test_termination_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr("steroid._io.save._write", lambda *_: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        command.main(["decompose", "x^2", "-o", str(tmp_path / "terms.npz")])
    assert not list(tmp_path.iterdir())


def test_escape_codes_in_a_name_do_not_reach_the_terminal(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("a\x1b[2J,b\x1b[31m_id\n1.5,7\n2.5,3\n")
    assert command.main(["decompose", str(tmp_path / "a.csv"), "--layout=samples", "--order=2"]) == 0
    assert "\x1b" not in "".join(capsys.readouterr())
