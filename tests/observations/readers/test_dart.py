import struct

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import assim
from assim.observations.status import STATUS_NAMES
from assim.observations.table import given_status
from observation_cases import observe, on_grid


def sequence(*records, header="obs_kind_definitions"):
    """Each record is its value, flag, location, type and extra lines, time, and variance."""
    text = f" obs_sequence\n{header}\n 2\n 4 FLOAT_TEMPERATURE\n 1 GPSRO_REFRACTIVITY\n"
    text += f" num_copies: 2 num_qc: 1\n num_obs: {len(records)} max_num_obs: 99\n"
    text += f"truth\nobservations\nQuality Control\n first: 1 last: {len(records)}\n"
    for k, (value, flag, location, kind, time, variance) in enumerate(records, 1):
        text += f" OBS {k}\n 0.0\n {value}\n {flag}\n -1 -1 -1\n"
        text += f"obdef\n{location}\nkind\n {kind}\n {time}\n {variance}\n"
    return text


EARTH = sequence(
    ("1.5D+01", 0, f"loc3d\n {np.pi} {-np.pi / 6} 25.0 3", 4, "21600 153036", 0.25),
    (300.0, 9, "loc3d\n 0.0 0.0\n 50000.0 2", "1\ngpsroref 1\n 0.1 0.2\n 3 4", "0 153037", 4.0),
    (-888888.0, 0, "loc3d\n 0.0 0.0 -888888.0 -2", 4, "0 153037", 4.0),
)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "obs_seq.out").write_text(text)
        return assim.read_observations(tmp_path / "obs_seq.out", **options)

    return read


def test_angles_times_variances_and_verticals(read):
    found = read(EARTH)
    assert found.variable.tolist() == ["FLOAT_TEMPERATURE", "GPSRO_REFRACTIVITY", "FLOAT_TEMPERATURE"]
    assert found.time[0] == pd.Timestamp("2020-01-01T06")
    np.testing.assert_allclose(
        found[["value", "error_std", "longitude", "latitude", "height", "pressure"]][:2],
        [[15, 0.5, 180, -30, 25, np.nan], [300, 2, 0, 0, np.nan, 5e4]],
    )
    assert STATUS_NAMES[given_status(found)].tolist() == ["used", "flagged", "missing"]
    assert read(EARTH, columns={"value": "truth"}).value.tolist() == [0, 0, 0]
    ocean = read(EARTH, variables="t", rename={"FLOAT_TEMPERATURE": "t"}, columns={"depth": "height"})
    state = on_grid(
        lambda z, lat, lon: z,
        z=("z", [0, -0.1], {"positive": "up", "units": "km"}),
        lat=[-40, 0],
        lon=[170, 190],
    )
    assert observe(state, ocean)[0][0] == pytest.approx(-0.025)


def binary(order="<", real="d", location="dddi"):
    """EARTH, as Fortran writes it unformatted."""

    def record(layout, *values):
        content = struct.pack(order + layout.replace("d", real), *values)
        marker = struct.pack(f"{order}i", len(content))
        return marker + content + marker

    parts = [record("12s", b"obs_sequence"), record("20s", b"obs_type_definitions"), record("i", 2)]
    parts += [
        record("i31s", k, name.ljust(31))
        for k, name in ((4, b"FLOAT_TEMPERATURE"), (1, b"GPSRO_REFRACTIVITY"))
    ]
    parts += [record("4i", 2, 1, 3, 99)]
    parts += [record("64s", label.ljust(64)) for label in (b"truth", b"observations", b"Quality Control")]
    parts += [record("2i", 1, 3)]
    for value, flag, where, kind, time, variance in [
        (15, 0, (np.pi, -np.pi / 6, 25, 3), 4, (21600, 153036), 0.25),
        (300, 9, (0, 0, 5e4, 2), 1, (0, 153037), 4),
        (-888888, 0, (0, 0, -888888, -2), 4, (0, 153037), 4),
    ]:
        parts += [record("d", number) for number in (0, value, flag)]
        parts += [record("3i", -1, -1, -1), record(location, *where[: len(location)]), record("i", kind)]
        parts += [record("2i", 7, 7), record("d", 0.1), record("2d", 3, 4)] * (kind == 1)
        parts += [record("2i", *time), record("d", variance)]
    return b"".join(parts)


@pytest.mark.parametrize(("order", "real"), ["<d", ">d", "<f"])
def test_the_binary_form_equals_the_ascii_one(read, tmp_path, order, real):
    (tmp_path / "binary").write_bytes(binary(order, real))
    pd.testing.assert_frame_equal(assim.read_observations(tmp_path / "binary"), read(EARTH), rtol=1e-6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (binary()[:-5], "declares 3 observations and holds 2"),
        (binary(location="dd"), "what kind its locations"),
    ],
    ids=["cut", "two numbers"],
)
def test_a_binary_file_that_cannot_be_read(tmp_path, content, message):
    (tmp_path / "binary").write_bytes(content)
    with pytest.raises(assim.InputError, match=message):
        assim.read_observations(tmp_path / "binary")


def test_a_toy_model_with_identity_observations(read):
    text = sequence((1.0, 0, "loc1d\n 0.3125", 4, "43200 2", 1), (1.0, 0, "loc1d\n 0.9", -4, "0 3", 1))
    found = read(text, rename={"FLOAT_TEMPERATURE": "t", "STATE": "t"}, columns={"site": "x"})
    assert found.time.tolist() == [2.5, 3]
    assert observe(on_grid(lambda x: x, site=("site", np.arange(8), {"period": 8})), found)[0].tolist() == [
        2.5,
        3,
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EARTH[: EARTH.index(" OBS 3")], "declares 3 observations and holds 2"),
        (EARTH[:-5], "line 40: this DART record is incomplete"),
        (EARTH.replace("kind\n 4", "kind\n 5"), "type 5 is not in the file's header"),
        (EARTH.replace("observations", "mean"), "no copy labelled 'observation'"),
        (EARTH.replace("loc3d", "locchan"), "locations of type 'locchan'"),
        (EARTH.replace("num_obs: 3", "num_obs: 99999999999"), "limit for a file"),
        ("\x0c\0\0\0obs_sequence\x0c\0\0\0", "binary DART obs_seq"),
    ],
)
def test_what_cannot_be_read_is_named(read, text, message):
    with pytest.raises(assim.InputError, match=message):
        read(text)


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 8),
            st.sampled_from(["", "\n", " ", "-", "9999999", "nan", "1e308", "x", "kind", "0"]),
        ),
        max_size=3,
    )
)
def test_any_damage_ends_in_a_result_or_an_input_error(tmp_path_factory, changes):
    text, path = EARTH, tmp_path_factory.getbasetemp() / "obs_seq.damaged"
    for where, length, piece in changes:
        at = int(where * len(text))
        text = text[:at] + piece + text[at + length :]
    path.write_text(text)
    try:
        found = assim.read_observations(path, format="dart")
    except (assim.InputError, assim.AssimWarning) as error:
        assert "\n" not in str(error)
    else:
        assert len(found) == text.count("OBS")
