"""The commands that study codes, and the planner."""

import pytest

from decastore_coding.codes import ProductCode
from decastore_coordinator.settings import CoordinatorSettings
from decastore_protocol.config.settings_file import load_settings
from tests.support.processes import answer, decastore

SQUARE = ("--code", "12,10x12,10")
HAND_MADE = ("--matrix", "RRRGBY RBYRYG BGGGRY YGBYGR RGBBBY RGBYYB")


def code(*arguments, **options):
    """The JSON; the form for people must work too."""
    assert decastore("code", *arguments, **options).stdout
    return answer("code", *arguments, **options)


def test_a_typed_matrix_is_evaluated_and_deca_improves_on_it():
    typed = code("color", *SQUARE, *HAND_MADE)
    assert (typed["eta"], typed["rho_max"], typed["bound"]) == (24, 3, 36)
    assert code("color", *SQUARE, *HAND_MADE, "--method", "deca", "--aleph", "6")["eta"] > 24
    assert code("color", "--code", "4,3x4,3", "--matrix", "RRGG RRGG BBYY BBYY")["rho_max"] is None


def test_bounds_samples_and_counts():
    assert code("bounds", *SQUARE)["rho_u"] == 5
    assert 50 < code("sample", *SQUARE, "--samples", "1000")["double_diversity"] < 130
    found = code("stopping-sets", *SQUARE, "--max-weight", "17")
    assert (found["counts"]["17"], found["closed_form"]["16"]) == (43093036800, 15007536225)
    assert code("partitions")["y"]["8"] == 3199593600
    assert code("explain", *SQUARE, "xxx..", ".xxx.", "..xxx", "x..xx", "xx..x")["ml_solves"]


def test_explain_prints_the_plan_that_crosses_least():
    asked = (
        "explain",
        *SQUARE,
        "--minimize=crossing",
        "--matrix=320133 021131 013002 013222 202130 130312",
    )
    [plan] = code(*asked, "color=1")["crossing"]
    assert (plan["color"], plan["crossing"], plan["crossing_bound"]) == (1, 84, 84)
    assert [len(helper["matrix"]) for helper in plan["helpers"]] == [28, 28, 28]
    assert [each["color"] for each in code(*asked, "0,0", "0,4")["crossing"]] == [0, 3]


def test_each_channel_is_simulated_beside_its_reference():
    run = ("simulate", *SQUARE, "--trials", "4000")
    one = code(*run, "--epsilon", "0.2")
    assert (
        one["word_error_interval"][0] < 0.053 < one["word_error_interval"][1] < one["union_bound"]
    )
    assert len(code(*run, "--epsilon", "0.1,0.2", "--decoder", "ml")["points"]) == 2
    colors = code(*run, *HAND_MADE, "--channel", "color", "--epsilon", "0.5")
    assert colors["exact_word_error_rate"] == 11 / 16
    small = ("--code", "6,5x6,5", *HAND_MADE, "--channel", "unequal", "--epsilon", "0,0,0,1")
    assert code("simulate", *small)["union_bound"] == 0


@pytest.mark.parametrize(
    "arguments",
    [
        ["code", "color", *SQUARE, "--aleph", "4"],
        ["code", "color", *SQUARE, "--matrix", "RG GR"],
        ["code", "simulate", *SQUARE, "--epsilon", "2"],
        ["code", "bounds", "--code", "255,250x255,250"],
        ["code", "color"],
        ["code", "color", *SQUARE, "--survive", "cluster+node"],
        ["code", "color", *HAND_MADE, "--survive", "cluster+node"],
        ["code", "color", *SQUARE, "--nodes", "3,0"],
        ["plan", "--clusters", "2", "--survive", "2-clusters"],
        ["plan", "--clusters", "1"],
        ["plan", "--budget", "half"],
    ],
)
def test_mistakes_are_refused(arguments):
    assert answer(*arguments, exits=2)["message"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["stopping-sets", "--code", "64,50x64,50", "--max-weight", "3000"],
        ["sample", *SQUARE, "--samples", 10**12],
        ["simulate", *SQUARE, "--epsilon", "0.1", "--trials", 10**400],
        ["simulate", *SQUARE, "--epsilon", "0.5", "--decoder", "ml", "--trials", 10**8],
        ["color", *SQUARE, "--method", "deca", "--rounds", 10**9],
    ],
    ids=range(5),
)
def test_work_that_is_too_large_is_refused(arguments):
    assert "too long" in answer("code", *arguments, exits=2)["message"]


def test_reproduce_draws_the_figures_and_sets_our_values_beside_the_paper_s(tmp_path):
    done = answer("code", "reproduce", "--quick", "-o", tmp_path)
    assert len(done["figures"]) == len(list(tmp_path.glob("*.png"))) == 4
    differing = [
        row["quantity"] for row in done["tables"]["Stopping sets"] if row["paper"] != row["ours"]
    ]
    assert differing == [
        "12,10x12,10, weight 16",
        "14,12x16,14, weight 15",
        "14,12x16,14, weight 16",
    ]


def test_the_planner_prints_settings_that_a_coordinator_takes(tmp_path):
    plan = answer("plan", "--clusters", "4", "--nodes", "3")
    by_name = {each["name"]: each for each in plan["candidates"]}
    assert {each["family"] for each in by_name.values()} == {
        "product",
        "reed-solomon",
        "lrc",
        "replication",
    }
    assert by_name["12,10x12,10"]["tolerates"] == {"clusters": 1, "nodes": 2}
    assert by_name["12,10x12,10"]["node_reads"] == pytest.approx(13 / 3)
    assert (by_name["RS(12,9)"]["node_reads"], by_name["RS(12,9)"]["cluster_reads"]) == (9, 3)
    assert by_name["12,10x12,10"]["after_cluster"] == {"clusters": 0, "nodes": 0}
    assert by_name["12,10x9,7 cluster+node"]["after_cluster"] == {"clusters": 0, "nodes": 1}
    (tmp_path / "c.yaml").write_text(plan["settings"])
    loaded = load_settings(CoordinatorSettings, tmp_path / "c.yaml", {"data": "."})
    assert str(loaded.code) == plan["recommended"]["code"]


def test_the_planner_says_when_reed_solomon_is_better():
    assert b"Reed-Solomon is the better choice" in decastore("plan", "--nodes", "1").stdout


@pytest.mark.slow
def test_the_planner_offers_a_margin_and_says_where_the_others_win():
    plan = answer("plan", "--survive", "cluster+node")
    assert plan["recommended"] == {"code": "12,10x9,7", "spread": False, "survive": "cluster+node"}
    assert plan["flags"].endswith("--survive cluster+node")
    assert plan["reed_solomon_is_better"]
    assert "RS(12,8)" in plan["verdict"] and "LRC wins" in plan["verdict"]
    roomier = answer("plan", "--nodes", "6")
    assert roomier["recommended"]["survive"] == "cluster+node"
    assert not roomier["reed_solomon_is_better"]


@pytest.mark.slow
def test_a_layout_with_a_margin_is_shown_and_its_coloring_can_be_simulated():
    found = code("color", "--survive", "cluster+node", "--nodes", "2,3")
    assert (found["survives"], found["after_cluster"]["nodes"]) == ("cluster+node", 1)
    rows = zip(found["matrix"], found["slots"], strict=True)
    homes = [home for row in rows for home in zip(*row, strict=True)]
    assert len(set(homes)) == 5
    for node in set(homes):
        lost = (p for p, home in enumerate(homes) if home == node or home[0] != node[0])
        assert ProductCode.parse(found["code"]).decodes(lost)
    matrix = " ".join("".join(map(str, row)) for row in found["matrix"])
    given = ("--code", found["code"], "--matrix", matrix, "--trials", "100")
    rates = answer("code", "simulate", *given, "--channel", "color", "--epsilon", "0.5")
    assert rates["exact_word_error_rate"] == 1 / 4
