"""Real files, against values that were worked out without assim."""

import json
import re
from importlib.metadata import distribution, entry_points
from pathlib import Path

import pandas as pd
import pytest

import assim
from assim.observations.readers import products
from assim.observations.readers.registry import PRODUCTS
from assim.state.units import conversion
from product_files import usable

FILES = {
    "ghrsst_l2p_amsr2_remss.nc": ("sea_surface_subskin_temperature", "GCOM-W1"),
    "altimetry_jason1_gdr.nc": ("sea_surface_height_above_mean_sea_level", "Jason-1"),
    "argo_2901746_prof.nc": ("sea_water_temperature", "2901746"),
    "argo_2901623_prof_realtime.nc": ("sea_water_temperature", "2901623"),
    "copernicus_GL_PR_ML_EXRE0065_2010.nc": ("sea_water_temperature", "EXRE0065"),
    "gtspp_1264095.nc": ("sea_water_temperature", None),
    "ndbc_41002_realtime.txt": ("sea_surface_temperature", "41002"),
    "dart_21418_2011.txt": ("sea_floor_depth_below_sea_surface", "21418"),
    "coops_wachapreague.xlsx": ("water_surface_height_above_reference_datum", "CO-OPS"),
    "coops_wachapreague.csv": ("water_surface_height_above_reference_datum", "CO-OPS"),
    "usgs_03401385_uv.rdb": ("water_surface_height_above_reference_datum", "03401385"),
    "igra2_USM00070026-data.txt": ("air_temperature", "USM00070026"),
    "wyoming_OUN_1999050400.csv": ("air_temperature", "Wyoming"),
    "bufr_synop_ecmwf.bufr": ("air_temperature", "03894"),
    "bufr_temp_small.bufr": ("air_temperature", "71907"),
    "aeronet_aod15_two_sites.txt": (
        "atmosphere_optical_thickness_due_to_ambient_aerosol_particles",
        "Tucson",
    ),
    "madis_2005082600_marine.nc.gz": ("air_temperature", None),
}
COLUMNS = {"lat": "latitude", "lon": "longitude", "depth_m": "depth"}
COLUMNS |= dict.fromkeys(["pressure_dbar", "pressure_Pa", "pressure_hPa"], "pressure")


@pytest.mark.parametrize("name", FILES)
def test_a_file_as_it_is_published(shared_data, name):
    expected = json.loads((shared_data / "products" / "expected.json").read_text())[name]
    call = {key: value for key, value in expected["call"].items() if key != "good_flags"}
    found = usable(assim.read_observations(shared_data / "products" / name, **call))
    first, (standard_name, platform) = found.iloc[0], FILES[name]
    assert len(found) == expected["usable"]
    assert found.value.mean() == pytest.approx(
        expected.get("mean_less_sses_bias", expected["mean"]), abs=1e-4
    )
    assert conversion(first.units, expected["unit"]) == (1, 0)
    assert (first.standard_name, first.platform) == (standard_name, platform or first.platform)
    times = [expected["first"].pop("time"), expected["time_min"], expected["time_max"]]
    for time, written in zip([first.time, found.time.min(), found.time.max()], times, strict=True):
        assert abs(time - pd.Timestamp(written[:-1])) <= pd.Timedelta("1 s")
    for key, value in expected["first"].items():
        if key != "depth_m" or "pressure" not in first:
            assert first[key if key in first else COLUMNS[key]] == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("name", ["gtspp_1264095.nc", "copernicus_GL_PR_ML_EXRE0065_2010.nc"])
def test_inspect_takes_no_product_for_a_model(shared_data, name, cli):
    code, out, err = cli("inspect", shared_data / "products" / name)
    assert (code, err) == (0, "") and "conventions" not in out and "sea_water_temperature" in out


def test_every_product_is_an_entry_point():
    points = entry_points(group="assim.readers")
    assert {point.name for point in points if point.module.startswith(products.__name__)} == {*PRODUCTS}


def test_every_standard_name_is_in_cfs_table():
    table = distribution("compliance-checker").locate_file(
        "compliance_checker/data/cf-standard-name-table.xml"
    )
    known = {*re.findall(r'<entry id="(\w+)"', table.read_text())}
    source = "".join(path.read_text() for path in Path(products.__file__).parent.glob("*.py"))
    starts = "air|sea_(?!surface_height_above_sea)|wind_[sf]|water_[svp]|dew|atmosphere|lwe|surface_[as]"
    starts += "|visib|humid|angstrom|duration"
    used = {*re.findall(rf'"((?:{starts})[a-z_]*_[a-z]+)"', source)}
    assert len(used) > 25 and used - known == set()
