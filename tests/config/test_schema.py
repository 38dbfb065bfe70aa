"""Plain values as dataclasses of settings."""

from dataclasses import dataclass, field
from typing import Any

import pytest

from cgfilter.config.schema import added, parse, with_defaults
from cgfilter.core.errors import InputError


@dataclass(frozen=True)
class Section:
    every: int = added(20, legacy=1)
    noise: float = 0.1
    points: list[list[float]] = field(default_factory=list)


@dataclass(frozen=True)
class Whole:
    name: str
    section: Section = field(default_factory=Section)
    free: dict[str, Any] = field(default_factory=dict)


def test_only_a_stored_config_that_lacks_a_key_gets_its_legacy_value():
    assert with_defaults(Whole, {})["section"]["every"] == 20
    assert with_defaults(Whole, {}, stored=True)["section"] == {
        "every": 1,
        "noise": 0.1,
        "points": [],
    }
    assert with_defaults(Whole, {"section": {"every": 5}}, stored=True)["section"]["every"] == 5


@pytest.mark.parametrize("text", ["${name}", r"a\${oc.env:HOME}", "${", "C:\\"])
def test_numbers_are_converted_and_text_stays_text(text):
    free = {"gain": 2.0, "paths": [text]}
    whole = parse(Whole, {"name": text, "section": {"every": 1e3, "noise": 1}, "free": free})
    assert repr(whole) == repr(Whole(text, Section(1000, 1.0), free))


@pytest.mark.parametrize(
    ("section", "expected"),
    [
        ({"every": 1.5}, "section.every must be a whole number"),
        ({"every": True}, "section.every must be a whole number"),
        ({"every": None}, "section.every must be a whole number"),
        ({"noise": float("nan")}, "section.noise must be a finite number"),
        ({"points": [[0, float("inf")]]}, "Each of section.points must be a finite number"),
        ({"points": [1, 2]}, "section.points must be a list"),
        ({"points": [["a", 2]]}, "section.points must be a list"),
        ({"points": {"a": 2}}, "section.points must be a list"),
        ({"nois": 1}, "Did you mean section.noise"),
        (3, "section must be a section"),
        ({}, "name is missing"),
    ],
)
def test_a_bad_value_is_named(section, expected):
    with pytest.raises(InputError, match=expected):
        parse(Whole, {"section": section})
