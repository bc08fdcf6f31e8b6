import pytest
from hypothesis import given

from cs_webhooks.admin.details.field_diff import find_differences
from cs_webhooks.testing import build_payload
from cs_webhooks.testing.factories import DeliveryFactory
from tests.events.test_parsing import ANY_JSON
from tests.support.running import ago

from .pages import LOG, details, link, text


def edit(fields, status="succeeded", received_at=None, **options):
    payload = build_payload("entry_published", **{"uid": "a", **options}, fields=fields)
    return DeliveryFactory(payload=payload, status=status, received_at=received_at or ago())


def marked(old, new):
    sides = (
        (c.path, *(s and s.differing for s in (c.old, c.new))) for c in find_differences(old, new)
    )
    return list(sides)


def test_old_stands_beside_new(admin):
    previous = edit(
        {"price": 3, "seo": {"note": "With peas and mint"}, "gone": "x", "same": "kept"}
    )
    edit({"price": 9}, locale="fr"), edit({"price": 9}, uid="b"), edit({"price": 9}, "duplicate")
    row = edit({"price": 4, "seo": {"note": "With <i>leeks</i> and mint"}, "same": "kept"})
    edit({"price": 9})
    page = details(admin, row)
    changes = text(page).partition("What changed")[2].partition("Latest deliveries")[0]
    assert changes.endswith(
        'price 3 4 seo.note With peas and mint With <i>leeks</i> and mint gone "x" absent '
    )
    assert ("same" in changes, b"<i>leeks" in page.content) == (False, False)
    assert link(page, f"#{previous.pk}") == f"{LOG}{previous.pk}/change/"


def test_previous_means_in_time_though_stored_later(admin):
    edit({"price": 1}, received_at=ago(hours=2))
    row = edit({"price": 3})
    edit({"price": 2}, received_at=ago(hours=1))
    assert "price 2 3" in text(details(admin, row))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ({"concise": True}, {}, "concise payload has none of the fields"),
        ({}, {"concise": True}, "concise payload has none of the fields"),
        ({}, {}, "No field differs"),
        ({"fields": {"text": "x" * 2**20}}, {}, "over 1 MB is not compared"),
        ({}, {"fields": dict.fromkeys(map(str, range(5000)), "x" * 99)}, "Only the first 100"),
    ],
)
def test_it_says_why_there_is_no_whole_comparison(admin, old, new, words):
    for options in (old, new):
        row = DeliveryFactory(payload=build_payload("entry_published", **options))
    page = details(admin, row)
    assert (words in text(page), len(page.content) < 250_000) == (True, True)


def test_a_first_delivery_has_nothing_to_compare(admin):
    assert "What changed" not in text(details(admin, edit({})))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ([1, 2, 3], [0, 1, 2, 3], [("[0]", None, "0")]),
        ([1, 2, 3], [1, 3], [("[1]", "2", None)]),
        ({"a": [{"b": 1}]}, {"a": [{"b": True}]}, [("a[0].b", "1", "true")]),
        ({"a": "1"}, {"a": 1}, [("a", '"1"', "1")]),
        ({"a": None}, {}, [("a", "null", None)]),
        (
            {"_version": 1, "z": 1},
            {"_version": 2, "z": 2},
            [("z", "1", "2"), ("_version", "1", "2")],
        ),
        ("a cart of pears", "a card of pears", [("", "cart", "card")]),
        ("go go", "go go go", [("", "go", "go go")]),
    ],
)
def test_only_what_differs_is_marked(old, new, expected):
    assert marked(old, new) == expected


def test_a_change_deep_in_a_long_text_is_shown_with_its_surroundings():
    (change,) = find_differences(
        *(f"{'some ' * 9000}{word}{' more' * 9000}" for word in ("old", "new"))
    )
    assert (change.new.differing, len("".join(change.new))) == ("new", 125)


@given(ANY_JSON, ANY_JSON)
def test_values_that_differ_have_a_change(old, new):
    assert marked(old, new) or old == new


def test_a_duplicate_shows_the_changes_that_its_original_made(admin):
    previous = edit({"price": 3})
    original = edit({"price": 4})
    edit({"price": 9})
    duplicate = edit({"price": 4}, "duplicate")
    duplicate.duplicate_of_id = original.pk
    duplicate.save()
    page = text(details(admin, duplicate))
    assert f"in this locale: #{previous.pk} " in page
    assert "price 3 4" in page


@pytest.mark.parametrize("between", ["same " * 9000, " ".join(map(str, range(300))) + " "])
def test_each_edit_of_a_long_text_is_shown(between):
    old, new = (between.join(words) for words in (["cat ", "one ", "x"], ["dog ", "two ", "y"]))
    assert marked(old, new) == [("", "cat", "dog"), ("", "one", "two"), ("", "x", "y")]


def test_a_long_edit_says_how_much_of_it_is_left_out():
    [(_, _, shown)] = marked("", "start " + "x" * 1000 + " end")
    assert shown.startswith("start x")
    assert shown.endswith("x end")
    assert "610 more characters" in shown
