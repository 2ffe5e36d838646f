"""All answers of rFIA and EVALIDator for Rhode Island and Delaware, from the unchanged tables."""

import json
from collections import defaultdict

import pytest
from support import close, row_of

import epse_gis

LAND_CLASSES = {
    "Timber": "timberland",
    "Non-Timber Forest": "other forest",
    "Non-Forest": "nonforest",
    "Water": "water",
}
PARTS = 8  # so that the runs spread over the cores


def question(case, row):
    """The options of the run that answers a row, less its variables."""
    trees = case.get("trees", "live")
    options = {
        "land": case["land"],
        "trees": trees.partition(",")[0],
        "saplings": "1 inch" in trees,
        "change_land": "both" if case.get("only_land_at_both_visits") else "either",
        "by": {"LAND": "land_class"}.get(case.get("by"), case.get("by")),
        "where": tuple(case[key] for key in ("tree_filter", "condition_filter") if key in case),
    }
    evalids = row["evalid"] if isinstance(row["evalid"], list) else [row["evalid"]]
    folder = case["data"]
    if folder == "datamart" and len(evalids) == 1:
        folder = "RI" if evalids[0] > 440000 else "DE"
    is_latest = case["id"] == "two_states_latest"  # its states end in different years
    options |= {"evalid": tuple(evalids)} if is_latest else {"year": row["year"]}
    return folder, tuple(evalids), tuple(options.items())


def variables(case):
    name = "_".join(filter(None, [case["measure"], case.get("of")]))
    return name, f"{name}/{'area_at_both_visits' if 'of' in case else 'area'}"


@pytest.fixture(scope="module")
def runs(data):
    found = defaultdict(list)
    for case in json.loads((data / "fiadb/expected.json").read_text())["cases"]:
        for row in case["rows"]:
            found[question(case, row)].append((case, row))
    assert sum(map(len, found.values())) == 435
    return list(found.items())


@pytest.mark.parametrize("part", range(PARTS))
def test_all_435_answers_agree(runs, unzipped, part):
    for (folder, evalids, options), answers in runs[part::PARTS]:
        result = epse_gis.run(
            fia=unzipped / folder,
            estimate=[variables(case)[0] for case, _ in answers],
            ratio=[variables(case)[1] for case, row in answers if "per_acre" in row],
            **dict(options),
        )
        assert all(str(evalid) in result.source for evalid in evalids)
        usual = ("rest on a single plot", "Dead saplings")
        assert [text for text in result.warnings if not any(u in text for u in usual)] == []
        for case, answer in answers:
            check(result, case, answer)


def check(result, case, answer):
    group = str(LAND_CLASSES.get(answer.get("group"), answer.get("group", "(all)")))
    total, ratio = variables(case)
    for key, variable, column, tolerance in (
        ("total", total, "total", 1e-5),
        ("total_se_pct", total, "sampling_error_pct", 1e-4),
        ("recipe_se_pct", total, "sampling_error_pct", 1e-4),
        ("per_acre", ratio, "mean", 1e-5),
        ("per_acre_se_pct", ratio, "sampling_error_pct", 1e-4),
    ):
        if key in answer:
            found = row_of(result, variable, group=group)[column]
            assert found == close(answer[key], tolerance), (case["id"], answer, key)
    if "name" in answer:
        assert row_of(result, total, group=group)["group_label"] == answer["name"]
