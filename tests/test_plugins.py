"""Methods, compressors and problems from outside the package, and their mistakes."""

import re
import shlex
import sys
from collections import deque
from textwrap import dedent

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mpiproxskip import InputError, Method, minimize
from mpiproxskip.plugins.keeping import packed, unpack
from mpiproxskip.plugins.loading import load_files
from mpiproxskip.workflows.step_search import Mark, search

from .launching import ROOT, assert_refused, cli, commands, execute, on_ranks, succeed, summary
from .problems import skewed_shards, solve
from .samples import libsvm, numbers, save
from .test_compare import table_of

pytestmark = pytest.mark.mpi

WELL_MADE, CHOCO = (
    ROOT / "tests" / "plugins" / "well_made.py",
    ROOT / "examples" / "choco_plugin.py",
)
PLAIN = {"step_size": 0.05, "l2": 0.1, "iterations": 40, "tol": 0}
TOP_K = {"algorithm": "choco-sgd", "compress": "top-k:0.25", "set": {"gamma": 0.3}}
GRAPHS = [{"topology": name} for name in ("ring", "star", "allreduce")]
TWINS = [  # of a plug-in and a built-in method
    ({"algorithm": "my-choco", "compress": "largest"}, TOP_K),
    (
        {"algorithm": "my-choco", "compress": "top-k:0.25", "step_size": None},
        TOP_K | {"step_size": None},
    ),
    ({"algorithm": "rounds", "local_steps": 3}, {"algorithm": "led", "local_steps": 3}),
    *(
        ({"algorithm": name, "comm_prob": 0.3, **more}, {"comm_prob": 0.3, **more})
        for name, more in [
            *(("rounds", graph) for graph in GRAPHS),
            ("rounds", {"gossip_steps": 2, "neighbours_only": True}),
            ("rounds", {"l1": 0.05, "batch_size": 3, "noise_variance": 0.1}),
            ("steps", {"l1": 0.05, "batch_size": 3, "noise_variance": 0.1}),
            ("steps", {"topology": "star"}),
        ]
    ),
]
CHANGING = [{"link_loss": 0.3}, {"topology": "one-peer"}]
OTHERS = {
    "busy": PLAIN | {"algorithm": "busy"},
    "ragged": PLAIN | {"algorithm": "steps", "compress": "ragged"},
    "exact": PLAIN | {"algorithm": "steps"},
    **{name: {"algorithm": name, "l2": 0.1} for name in ("rounds", "helped", "heir")},
    **{
        f"half {i}": {"compress": "half", "l2": 0.1, **more}
        for i, more in enumerate([{}, *CHANGING])
    },
    **{
        f"{name} {i}": PLAIN | {"algorithm": name, **more}
        for name in ("rounds", "steps")
        for i, more in enumerate(CHANGING)
    },
}


def run_cases(group):
    load_files([WELL_MADE, CHOCO])

    def ran(case):
        run, result = solve(group, skewed_shards(5), **case)
        return run.node.point, result

    twins = [[ran(PLAIN | case) for case in pair] for pair in TWINS]
    return twins, {name: ran(case) for name, case in OTHERS.items()}


@pytest.fixture(scope="module")
def ranks():
    return on_ranks(5, run_cases)


@pytest.mark.parametrize("index", range(len(TWINS)))
def test_a_plug_in_gives_the_built_in_ones_iterates_and_bytes(ranks, index):
    for twins, _ in ranks:
        (x, outside), (wanted, inside) = twins[index]
        assert np.abs(x - wanted).max() < 1e-13 < np.abs(wanted).max()
        assert outside.bytes["gossip"] == inside.bytes["gossip"] > 0
        assert (outside.rounds, outside.exchanges) == (inside.rounds, inside.exchanges)
    assert len(CHOCO.read_text().splitlines()) <= 40


def test_every_exchange_and_byte_is_billed(ranks):
    busy, ragged, exact = (ranks[0][1][name][1] for name in ("busy", "ragged", "exact"))
    assert (busy.iterations, busy.rounds, busy.exchanges) == (40, 20, 20 * 6)
    assert busy.bytes["gossip"] == 20 * 48 * (5 * 10 + 2 * 4) and busy.collectives["gossip"] == 20
    assert (ragged.x == exact.x).all()
    assert 20 < (ragged.bytes["gossip"] - exact.bytes["gossip"]) / (40 * 10) < 29


def test_a_method_gets_only_what_it_allows(ranks):
    bare, helped, heir = (ranks[0][1][name][1] for name in ("rounds", "helped", "heir"))
    assert bare.status == helped.status == "converged" and helped.rounds < bare.rounds
    given = [helped.parameters[name] for name in ("precondition", "accelerate")]
    assert given == ["full", "auto"] and (heir.x == bare.x).all()
    names = ("precondition", "accelerate", "restarts_at_mean")
    assert [bare.parameters[name] for name in names] == ["none", "none", 0]


def test_changing_links_and_a_compressor_of_ones_own(ranks):
    for _, others in ranks:
        for i in range(len(CHANGING)):
            (mixed, first), (weighed, second) = others[f"rounds {i}"], others[f"steps {i}"]
            assert np.abs(mixed - weighed).max() < 1e-13
            assert first.bytes["gossip"] == second.bytes["gossip"] < 40 * 10 * 48
    optimum, (half, *changing) = others["helped"][1].x, (others[f"half {i}"][1] for i in range(3))
    for result in (half, *changing):
        assert result.status == "converged" and np.abs(result.x - optimum).max() < 1e-5
    assert half.bytes["gossip"] == half.rounds * 10 * (8 + 2 * 6)


@pytest.fixture
def data(tmp_path):
    return save(tmp_path / "data", libsvm(*numbers(120)))


@pytest.mark.slow
def test_plug_ins_resume_to_the_same_bits(tmp_path, data):
    rows = ["--data", data, "--batch-size", 4]
    shaky = ["--problem", "shaky", "--set", "noise=1", "--step-size", 0.05]
    cases = [
        [*rows, "--algorithm", "my-choco", "--compress", "largest"],
        [*rows, "--algorithm", "my-choco", "--compress", "rand-k:0.5"],
        [*rows, "--algorithm", "busy", "--link-loss", 0.2],
        [*rows, "--algorithm", "steps", "--comm-prob", 0.2, "--compress", "quantize:8"],
        [*rows, "--compress", "half"],
        *(["--data", data, "--algorithm", name] for name in ("helped", "nids", "opapc")),
        [*shaky, "--algorithm", "rounds", "--local-steps", 3, "--noise-variance", 0.1],
    ]
    lines = [
        ["run", "--plugin", WELL_MADE, "--plugin", CHOCO, *case, "--tol", 0, "--resume", *words]
        for i, case in enumerate(cases)
        for words in (
            ["--iterations", 30, "--out", tmp_path / f"{i}-whole"],
            ["--iterations", 13, "--out", tmp_path / f"{i}-cut"],
            ["--iterations", 30, "--out", tmp_path / f"{i}-cut"],
        )
    ]
    outcomes = [succeed(outcome) for outcome in commands(3, *lines)]
    for i, case in enumerate(cases):
        assert "resuming at iteration 13" in outcomes[3 * i + 2].out
        whole, cut = (tmp_path / f"{i}-{name}" for name in ("whole", "cut"))
        name = "x.npy" if "shaky" in case else "coefficients.csv"
        assert (whole / name).read_bytes() == (cut / name).read_bytes(), case
        assert summary(whole)["bytes"]["gossip"] == summary(cut)["bytes"]["gossip"]


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3)
LEAVES |= arrays(st.sampled_from(["f8", "f4", "i1", "?"]), st.sampled_from([(), (0,), (3, 2)]))
LEAVES |= LEAVES.map(lambda v: v.T[..., ::-1] if np.ndim(v) else np.asarray(v or 0.5)[()])


def nested(inner):
    lists = st.lists(inner, max_size=3)
    return (
        lists
        | lists.map(tuple)
        | lists.map(deque)
        | st.dictionaries(st.integers(), inner, max_size=3)
    )


@settings(deadline=None, derandomize=True)
@given(st.recursive(LEAVES, nested, max_leaves=6))
def test_state_comes_back_as_it_was(value):
    first, second = Method(), Method()
    first.value = value
    unpack(second, packed(first))
    assert repr(second.value) == repr(value)


@pytest.mark.slow
def test_compare_is_fair_and_notices_an_edit(tmp_path, data):
    save(tmp_path / "rates.py", "SHARE = 0.5\n")
    source = WELL_MADE.read_text().replace("node.mix(self.x)) / 2", "node.mix(self.x)) * SHARE")
    plugin = save(
        tmp_path / "mine.py", source.replace("import numpy", "from rates import *\nimport numpy")
    )
    config = save(tmp_path / "study.toml", 'plugin = ["mine.py"]\n[set]\nhops = [1, 2]\n')
    out, fair = tmp_path / "out", tmp_path / "fair"
    words = ["compare", "--data", data, "--l2", 0.1, "--seeds", 1, "--iterations", 400]
    usual = [*words, config, "--algorithm", "rounds,busy,k-gt", "--out", out]
    published = [
        *words,
        "--plugin",
        plugin,
        "--algorithm",
        "helped,k-gt,proxskip",
        "--as-published",
    ]
    shaky = ["compare", "--plugin", plugin, "--problem", "shaky", "--step-size", 0.1, "--seeds", 1]
    first, again, *_ = map(
        succeed,
        commands(
            3,
            usual,
            usual,
            [*published, "--out", fair],
            [*shaky, "--algorithm", "nids", "--out", tmp_path / "shaky"],
        ),
    )
    assert (first.out.count("ran "), again.out.count("ran ")) == (4, 0)
    assert np.abs(np.load(tmp_path / "shaky" / "nids" / "seed-0" / "x.npy") - 1).max() < 1e-6
    assert table_of(tmp_path / "shaky")["nids"]["reached"] == "1"
    rows = table_of(out)
    assert [*rows] == ["rounds", "busy hops=1", "busy hops=2", "k-gt"]
    assert rows["rounds"]["given"] == "default step"
    assert rows["k-gt"]["given"].startswith("preconditioning, acceleration")
    assert rows["k-gt"]["given"] in (out / "comparison.svg").read_text()
    assert rows["k-gt"]["given"] in (out / "comparison.tex").read_text()
    assert {row["given"] for row in table_of(fair).values()} == {"tuned step"}
    for path in fair.glob("*/seed-0"):
        used = summary(path)["parameters"]
        assert (used["precondition"], used["accelerate"]) == ("none", "none")
    save(tmp_path / "rates.py", "SHARE = 0.49  # an edit to a helper counts too\n")
    edited = succeed(commands(3, usual)[0]).out
    assert "kept     k-gt" in edited and edited.count("ran ") == 3
    assert table_of(out)["rounds"]["reached"] == "0" != rows["rounds"]["reached"]


@given(st.integers(-15, 15), st.integers(1, 9))
@settings(deadline=None, derandomize=True)
def test_the_grid_widens_until_its_best_is_inside(power, trials):
    def mark(factor):
        return Mark(np.inf, np.inf) if factor > 2.0**power else Mark(100 / factor, 0)

    best, tried = search(mark, trials)
    assert best == 2.0**power and {best / 2, best * 2} <= tried.keys()


def method(body, name="mine"):
    """Its fault is on the line that is marked."""
    head = "import numpy as np\nfrom mpiproxskip import Compressor, Method, Problem\n"
    return f'{head}class Mine(Method):\n    name = "{name}"\n{body}\n'


def step(*lines):
    return method("    def step(self, node):\n" + "".join(f"        {line}\n" for line in lines))


def refusal(tmp_path, source):
    path = save(tmp_path / f"plug{len([*tmp_path.glob('*.py')])}.py", source)
    marked = [i for i, line in enumerate(source.splitlines(), 1) if "# !" in line] or [3, 5]
    words = ["run", "--plugin", path, "--algorithm", "mine", "--iterations", 200]
    if "class Squeeze" in source:
        words += ["--compress", "squeeze"]
    problem = "hill" if "class Hill" in source else "least-squares"
    place = re.compile(f"{re.escape(path.name)}:({'|'.join(map(str, marked))}): ")
    return [*words, "--problem", problem, "--step-size", 0.1, "--out", tmp_path / "out"], place


SQUEEZE = """class Squeeze(Compressor):
    name = "squeeze"
    def encode(self, v, random): return {}
    def decode(self, payload, size): return {}
"""
HILL = """class Hill(Problem):
    name = "hill"
    def start(self, rank, size, random): return {}
    def gradient(self, x): return {}
"""
SENDS = step("node.exchange(self.x)")
ON_ALL_RANKS = {
    "SyntaxError": method("    def step(self, node)  # !"),
    "ModuleNotFoundError": method("    import absent  # !"),
    "taken by mpiproxskip": method("    def step(self, node): pass", "k-gt"),
    "taken by /": SENDS + "class Other(Mine):  # !\n    name = 'mine'\n",
    "neither step nor round": method("    pass"),
    "Make it a tuple": SENDS + "    allows = 'everything'\n",
    "ZeroDivisionError": step("1 / 0  # !"),
    "LinAlgError": step("np.linalg.inv([[0]])  # !"),
    "SystemExit": step("raise SystemExit(0)  # !"),
    "self.x was set to float64 values of shape (10, 1)": step("self.x = self.x[:, None]  # !"),
    "node.gradient got": step("node.gradient(self.x[1:])  # !"),
    "node.mix got object": step("node.mix(None)  # !"),
    "self.rule holds a function": step("self.rule = {1: [lambda: 0]}  # !"),
    "self.past holds a": step("self.past = []", "self.past.append(node)"),
    "must return bytes": SENDS + SQUEEZE.format("v  # !", "0"),
    "of shape (10,)": SENDS + SQUEEZE.format("b''", "np.zeros(3)  # !"),
    "start must return x0": SENDS + HILL.format("None  # !", "x"),
    "in the shape of x0": SENDS + HILL.format("[1, 2]", "x[:1]  # !"),
    "NameError": SENDS + HILL.format("oops if rank == 1 else [1]  # !", "x"),
}
ON_SOME_RANKS = {
    "rank 2 failed": step("self.x = node.mix(self.x)", "1 / (node.rank - 2)  # !"),
    "ValueError": step("node.mean(1)", "node.rank % 2 or int('one')  # !"),
    "made no further call": step("if node.rank == 3: node.mix(self.x)  # !").replace(
        "node):", "node):  # !"
    ),
    # Which of the ranks notices first, and so what it has seen, is a race.
    "the same calls": step("if node.random.random() < 0.9: node.mix(self.x)  # !"),
    "called node.mean": step("(node.mean if node.rank == 1 else node.mix)(self.x)  # !"),
    "another size": step("node.mix(np.zeros(10 if node.rank else 10**5))  # !"),
    "in another iteration, or with another size": step(
        "node.mean(np.zeros(1 + (node.rank == 4)))  # !"
    ),
}


def test_mistakes_get_one_message_with_their_line(tmp_path):
    lines, places = zip(*(refusal(tmp_path, each) for each in ON_ALL_RANKS.values()), strict=True)
    for words, place, outcome in zip(ON_ALL_RANKS, places, commands(3, *lines), strict=True):
        assert_refused(outcome, words)
        assert place.search(outcome.err), outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("words", ON_SOME_RANKS)
def test_mistakes_on_some_ranks_never_hang(tmp_path, words):
    line, place = refusal(tmp_path, ON_SOME_RANKS[words])
    graph = {"the same calls": "one-peer", "called node.mean": "star"}.get(words, "ring")
    outcome = cli(*line, "-n", 6, "--topology", graph, timeout=90)
    assert_refused(outcome, words)
    assert place.search(outcome.err), outcome.err


def test_an_entry_point(tmp_path):
    save(tmp_path / "theirs.py", WELL_MADE.read_text())
    (folder := tmp_path / "theirs-1.dist-info").mkdir()
    save(folder / "METADATA", "Name: theirs\nVersion: 1\n")
    save(folder / "entry_points.txt", "[mpiproxskip.plugins]\ntheirs = theirs:Rounds\n")
    words = [
        "--problem",
        "shaky",
        "--step-size",
        0.1,
        "--algorithm",
        "rounds",
        "--out",
        tmp_path / "out",
    ]
    assert "converged" in succeed(cli("run", *words, env={"PYTHONPATH": tmp_path})).out


def with_a_class(group):
    class Averaged(Method):
        share: float = 1.0

        def step(self, node):
            self.x = self.x - self.share * node.step_size * node.mean(node.gradient(self.x))

    def run(**more):
        gradient = lambda x: x - group.rank  # noqa: E731
        return minimize(gradient, 0.0, algorithm=Averaged, step_size=0.5, iterations=2, **more)

    with pytest.raises(InputError, match="Use share"):
        run(options={"shore": 1})
    return run().x, run(options={"share": 0.5}).x, run().parameters["algorithm"]


def test_minimize_takes_a_class():
    assert on_ranks(3, with_a_class)[0] == (0.75, 0.4375, "Averaged")


@pytest.mark.slow
def test_the_tutorial_from_an_empty_folder(tmp_path):
    page = (ROOT / "docs" / "adding-a-method.md").read_text()
    blocks = [dedent(block) for block in re.findall(r"```python\n(.*?)```", page, re.S)]
    save(tmp_path / "mine.py", "\n\n".join(blocks))
    sessions = re.findall(r"^\$ mpiproxskip ((?:.*\\\n)*.*)\n((?:[^$`].*\n)*)", page, re.M)
    assert len(sessions) >= 5
    for command, shown in sessions:
        words = shlex.split(command.replace("\\\n", ""))
        outcome = execute([sys.executable, "-m", "mpiproxskip", *words], cwd=tmp_path)
        for line in shown.splitlines():
            pattern = ".*".join(map(re.escape, line.split("...")))
            assert re.search(pattern, outcome.out + outcome.err), (command, outcome)
    assert (tmp_path / "figure.svg").exists()
