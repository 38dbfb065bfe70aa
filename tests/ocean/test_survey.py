"""From tracks to legs: what they carry along, and the fixes that must not count as they stand."""

import numpy as np
import pandas as pd
import pytest

import cgfilter as cg
from cgfilter.ocean.inputs.survey import survey
from cgfilter.ocean.model.sea import Ocean

HOURS = np.tile(np.arange(60), 4)
BUOY = np.repeat(np.arange(4), 60)
PHASE = 0.1 * HOURS + BUOY
FIXES = pd.DataFrame(
    {
        "id": np.array(list("ABCD"))[BUOY],
        "time": pd.Timestamp("2022-03-01") + pd.to_timedelta(HOURS, "h"),
        "x (m)": 900.0 * HOURS + 3000 * np.cos(PHASE),
        "y (m)": 2000.0 * BUOY + 3000 * np.sin(PHASE),
    }
)
PLACE = ["x (m)", "y (m)"]


def surveyed(fixes, **ocean):
    return survey(cg.read_tracks(fixes), Ocean(**ocean), np.random.default_rng(0))


def assert_same_legs(found, expected):
    np.testing.assert_allclose(found.legs.time, expected.legs.time)
    np.testing.assert_allclose(found.legs.chord, expected.legs.chord)


def test_legs_carry_the_means_over_their_time():
    wind = np.where(HOURS == 7, np.nan, 0.5 * HOURS)
    area = surveyed(FIXES.assign(z=-5.0 * BUOY, wind_u=wind, wind_v=1.0, accuracy=36.0), step=10800)
    legs = area.legs[area.legs.time > area.legs.time.min() + 12 * 3600]
    hours = (legs.time - area.tracks.time.min()) / 3600
    np.testing.assert_allclose(legs.wind, np.stack([0.5 * hours, np.ones(len(legs))], -1))
    np.testing.assert_allclose(legs.depth, 5.0 * legs.tracer)
    np.testing.assert_allclose(legs.fix_errors, np.full((len(legs), 2), 36))
    assert np.isfinite(area.legs.wind).all()
    assert legs.background is None


def test_a_background_that_is_the_buoys_velocity_lies_along_the_legs():
    east = {"lon": 20.0 * BUOY + 0.05 * HOURS, "lat": 80.0, "background_u": 0.27}
    legs = surveyed(FIXES.drop(columns=PLACE).assign(**east, background_v=0.0)).legs
    np.testing.assert_allclose(legs.background, legs.velocity, atol=0.003)


@pytest.mark.parametrize("seed", range(3))
def test_stale_positions_count_as_if_their_rows_were_removed(seed):
    stale = (np.random.default_rng(seed).random(len(FIXES)) < 0.2) & (HOURS > 0)
    fixes = FIXES.copy()
    fixes.loc[stale, PLACE] = np.nan
    area = surveyed(fixes.ffill())
    assert_same_legs(area, surveyed(FIXES[~stale]))
    assert sum(area.tracks.dropped.values()) == stale.sum()


def test_a_buoy_at_rest_stays_and_so_does_one_that_rounds_to_the_same_place():
    paused = HOURS - (HOURS - 20).clip(0, 4)
    resting = FIXES.assign(**{name: FIXES[name].to_numpy()[60 * BUOY + paused] for name in PLACE})
    resting.loc[BUOY == 3, PLACE] = 0.5
    assert not surveyed(resting, min_speed=0).tracks.dropped
    assert not surveyed(FIXES.round(dict.fromkeys(PLACE, -3))).tracks.dropped


@pytest.mark.parametrize("wrong", [HOURS + BUOY == 0, HOURS == 30, BUOY == 1, BUOY < 2])
def test_misdated_fixes_are_dropped_and_named(wrong):
    early = FIXES.time - pd.Timedelta(weeks=1024) if wrong.sum() > 4 else pd.Timestamp("1980-01-06")
    area = surveyed(FIXES.assign(time=FIXES.time.mask(wrong, early)))
    assert_same_legs(area, surveyed(FIXES[~wrong]))
    assert repr(FIXES.id[wrong].iloc[0]) in area.tracks.warnings[0]


def test_a_second_deployment_years_later_stays():
    later = FIXES.time.mask(BUOY > 1, FIXES.time + pd.Timedelta(days=800))
    assert not surveyed(FIXES.assign(time=later)).tracks.dropped


def test_the_undrogued_part_is_a_kind_of_its_own_at_the_surface():
    on = (HOURS < 30) | (BUOY != 1)
    area = surveyed(FIXES.assign(type="SVP", drogue_status=on, depth=15.0))
    assert area.tracks.ids == ("A", "B", "B", "C", "D")
    assert list(area.types) == ["SVP", "SVP", "SVP undrogued", "SVP", "SVP"]
    lost = area.undrogued[area.legs.tracer]
    assert lost.sum() == 29
    np.testing.assert_array_equal(area.legs.depth, 15.0 * ~lost)


def test_legs_pass_over_poor_fixes_between_good_ones():
    poor = HOURS % 3 == 1
    fixes = FIXES.assign(lc=np.where(poor, "B", "3"))
    fixes.loc[poor, PLACE] += np.random.default_rng(0).normal(0, 8e3, (poor.sum(), 2))
    area = surveyed(fixes, step=3600, box=3e5, centre=[0, 0])
    assert_same_legs(area, surveyed(FIXES[~poor], step=3600, box=3e5, centre=[0, 0]))


def test_the_maps_keep_to_the_current_whatever_is_wrong_with_the_fixes():
    generator = np.random.default_rng(0)
    lost = (BUOY % 2) * (HOURS - 20).clip(0)  # hours without a drogue, in a wind along y
    fixes = FIXES.assign(**{"x (m)": 1080.0 * HOURS, "y (m)": 2e3 * BUOY + 540.0 * lost})
    poor = generator.random(len(fixes)) < 0.2
    error = np.where(poor, 5e3, 20.0)
    fixes[PLACE] += error[:, None] * generator.normal(size=(len(fixes), 2))
    fixes = fixes.assign(position_error=error, drogue_status=lost == 0)
    stale = fixes[HOURS % 5 == 2].assign(time=FIXES.time + pd.Timedelta(minutes=55))
    misdated = fixes[:1].assign(time=pd.Timestamp("1980-01-06"))
    found = cg.estimate_currents(pd.concat([fixes, stale, misdated]), radius=2, step=7200)
    assert found.dropped["repeating the last position under a new time"] == len(stale)
    assert any("1980-01-06" in warning for warning in found.warnings)
    beside = fixes.loc[(HOURS == 30) & (BUOY == 1), ["time"]].assign(x=32400.0, y=7400.0)
    np.testing.assert_allclose(found.predict(beside)[["u", "v"]], [[0.3, 0]], atol=0.02)
