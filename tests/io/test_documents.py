"""JSON, GeoJSON, GPX and KML; their limits; and the formats that are only named."""

import json
import zipfile

import pytest
from deployment import CLEAN, assert_clean

import cgfilter as cg
from cgfilter.io.tracks import documents

FIXES = CLEAN.assign(time=CLEAN["time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ"))
RECORDS = FIXES.to_dict("records")
BUOYS = {name: own.drop(columns="id").to_dict("records") for name, own in FIXES.groupby("id")}


@pytest.fixture
def read(tmp_path):
    def read(content, name="buoys"):
        content = content if isinstance(content, str | bytes) else json.dumps(content)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cg.read_tracks(tmp_path / name)

    return read


def each(form, fixes):
    return "".join(form.format(**fix) for fix in fixes)


def per_buoy(outer, *inner):
    return "".join(
        outer.format(n, *(each(form, own) for form in inner)) for n, own in BUOYS.items()
    )


def place(fix):
    return [fix["lon"], fix["lat"]]


def collection(features):
    return {"type": "FeatureCollection", "features": [{"type": "Feature"} | f for f in features]}


POINTS = [
    {"id": n, "geometry": {"type": "Point", "coordinates": place(fix)}, "properties": fix}
    for n, fix in enumerate(RECORDS)
]
LINES = [
    {
        "geometry": {"type": "LineString", "coordinates": [[*place(fix), 0] for fix in own]},
        "properties": {"name": name, "coordinateProperties": {"times": [f["time"] for f in own]}},
    }
    for name, own in BUOYS.items()
]
TRACK_POINT = '<trkpt lat="{lat}" lon="{lon}"><ele>1</ele><time>{time}</time></trkpt>'
GPX = '<gpx xmlns="urn:gpx"><metadata><time>2024-01-01</time></metadata>{}</gpx>'
KML = '<?xml version="1.0"?><!----><kml xmlns="k" xmlns:gx="g"><Document>{}</Document></kml>'
MARK = "<TimeStamp><when>{time}</when></TimeStamp>"
MARK += "<Point><coordinates>{lon},{lat}</coordinates></Point>"
DOCUMENTS = {
    "records": RECORDS,
    "lines": "\n".join(map(json.dumps, RECORDS)),
    "wide": json.dumps({"count": 18, "results": RECORDS}).encode("utf-16"),
    "columns": FIXES.to_dict("list"),
    **{orient: FIXES.to_json(orient=orient) for orient in ("split", "index", "table")},
    "pandas": FIXES.to_json(),
    "milliseconds": [
        f | {"time": t.value // 10**6} for f, t in zip(RECORDS, CLEAN.time, strict=True)
    ],
    "header row": [list(FIXES), *FIXES.to_numpy().tolist()],
    "erddap": {
        "table": {
            "columnNames": list(FIXES),
            "columnUnits": [None, "UTC", "degrees_east", "degrees_north"],
            "rows": FIXES.to_numpy().tolist(),
        }
    },
    "keyed": BUOYS,
    "devices": [
        {"deviceId": name, "lat": 1, "lon": 1, "waves": [own[0] | {"lat": 0}], "track": own}
        for name, own in BUOYS.items()
    ],
    "nested": [
        {"device": {"name": f["id"]}, "time": f["time"], "pos": {"lat": f["lat"], "lng": f["lon"]}}
        for f in RECORDS
    ],
    "geojson points": collection([*POINTS, {"geometry": LINES[0]["geometry"], "properties": None}]),
    "geojson lines": collection([POINTS[0], *LINES]),
    "gpx tracks": GPX.format(
        per_buoy("<trk><name>{}</name><trkseg>{}</trkseg></trk>", TRACK_POINT)
    ),
    "gpx waypoints": GPX.format(
        each('<wpt lat="{lat}" lon="{lon}"><time>{time}</time><name>{id}</name></wpt>', RECORDS)
    ),
    "kml tracks": KML.format(
        per_buoy(
            "<Placemark><name>{}</name><gx:Track>{}{}</gx:Track></Placemark>",
            "<when>{time}</when>",
            "<gx:coord>{lon} {lat} 0</gx:coord>",
        )
    ),
    "kml placemarks": KML.format(
        each(f"<Placemark><name>{{id}}</name>{MARK}</Placemark>", RECORDS)
    ),
    "kml folders": KML.format(
        per_buoy(
            "<Folder><name>{}</name>{}</Folder>",
            f"<Placemark><name>{{time}}</name>{MARK}</Placemark>",
        )
    ),
}


@pytest.mark.parametrize("form", DOCUMENTS)
def test_a_document_reads_as_the_table_does(read, form):
    assert_clean(read(DOCUMENTS[form]))


def test_a_kmz(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", DOCUMENTS["kml tracks"])
        archive.writestr("files/icon.png", b"\x89PNG\r\n")
    assert_clean(cg.read_tracks(tmp_path / "a.kmz"))


REFUSED = {
    "nesting passes": "[" * 10**5,
    "64 levels": GPX.format("<a>" * 100 + "</a>" * 100),
    "never expanded": '<!DOCTYPE gpx [<!ENTITY a "aaaa">]>' + GPX.format("&a;"),
    "XML entities": '<!DOCTYPE kml [<!ENTITY a SYSTEM "other.txt">]><kml>&a;</kml>',
    "not JSON": json.dumps(RECORDS)[:-9],
    "not XML": DOCUMENTS["gpx tracks"][:-9],
    "JSON, but nothing": {"a": [1, {"b": None}]},
    "GPX, but its points have no times": GPX.format('<wpt lat="1" lon="2"/>'),
    "KML, but": KML.format("<Placemark><LineString/></Placemark>"),
    "observations.units": collection(POINTS) | {"crs": {"properties": {"name": "EPSG:32621"}}},
    "a web page": "<!DOCTYPE html><html><body>Sign in</body></html>",
    "XML of the kind <data>": '<?xml version="1.0"?><data/>',
    "NMEA": "$GPRMC,120000,A,4842.000,N,06830.000,W,,,130921,,\n",
    "a PDF": "%PDF-1.7",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(read, cause):
    with pytest.raises(cg.InputError, match=cause):
        read(REFUSED[cause])


@pytest.mark.parametrize("form", ["records", "gpx tracks"])
def test_a_large_document_is_refused(read, monkeypatch, form):
    monkeypatch.setattr(documents, "MOST_BYTES", 100)
    with pytest.raises(cg.InputError, match="limit for JSON and XML"):
        read(DOCUMENTS[form])
