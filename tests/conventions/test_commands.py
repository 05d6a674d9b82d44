"""`assim analyse` and `assim inspect` on models' files."""

import shlex
import shutil

import gsw
import numpy as np
import pytest
import xarray as xr

import assim
from model_files import (
    MEMBERS,
    assert_equivalents,
    changed,
    dataset,
    in_situ,
    noise,
    stored,
    table,
    write,
    write_members,
)

REAL = {
    "wrf_katrina_1time.nc": ["conventions: WRF", "analysed: U, V, W, PH, T, P, QVAPOR", "own, from P, PB"],
    "roms_wc13_depths.nc": ["conventions: ROMS", "analysed: zeta\n", "missing: these files lack mask_rho"],
    "nemo42_grid_T.nc": ["conventions: NEMO", "missing: a mask", "mesh_mask.nc or domain_cfg.nc"],
    "nemo42_grid_T.nc --grid nemo42_mesh_mask.nc": ["mask: 1,016 of 2,816 points", "analysed: toce, soce\n"],
    "nemo42_mesh_mask.nc": ["analysed: nothing, so this may be a grid file"],
    "fv_core.res*": ["conventions: FV3", "face 6", "missing: FV3's restarts have no positions"],
    "geos_c12.nc": ["conventions: GEOS", "grid: faces of a cubed sphere; lons"],
    "ccm_hybrid_levels.nc": ["conventions: CAM", "records: 2, 0049-12-17 to 0049-12-18"],
    "mpas_surface_pressure.nc": ["conventions: MPAS", "latCell (latitude) -89.504 to 89.408"],
    "icon_atm_3d.nc": ["conventions: ICON", "levels: pressure", "records: 1, 2000-01-01"],
    "fesom_temp.nc": ["conventions: FESOM", "give fesom.mesh.diag.nc as --grid"],
    "fesom_temp.nc --grid fesom_mesh_diag.nc": ["with its own connectivity", "mask: 45,831 of 147,580"],
    "fvcom_sfbofs.nc": ["conventions: FVCOM", "wherever wet_nodes says dry"],
    "schism_*": ["conventions: SCHISM", "analysed: elevation, salinity\n", "own, from zCoordinates"],
    "mitgcm_pickup*": ["conventions: MITgcm", "left alone: GuNm1", "(k 23, j 16, i 20)"],
}


@pytest.mark.parametrize("arguments", REAL)
@pytest.mark.slow
def test_inspect_real_files(arguments, shared_data, cli, monkeypatch):
    monkeypatch.chdir(shared_data / "models")
    code, out, err = cli("inspect", *arguments.split())
    assert (code, err) == (0, "")
    assert [text for text in REAL[arguments] if text not in out] == []


@pytest.mark.slow
def test_one_command_takes_a_real_float_into_nemo_restarts(shared_data, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "argo").mkdir()
    shutil.copyfile(shared_data / "products" / "argo_2901746_prof.nc", "argo/float.nc")
    floats = assim.read_observations("argo/float.nc", error_std=1.0)
    lon, lat = np.meshgrid(
        *(np.linspace(own.min() - 3, own.max() + 1, 8) for own in (floats["longitude"], floats["latitude"]))
    )
    wet, deep = np.broadcast_to(np.arange(8) > 0, (1, 3, 8, 8)), "time_counter nav_lev y x"
    axes = {"nav_lon": ("y x", lon), "nav_lat": ("y x", lat), "nav_lev": ("nav_lev", [1.0, 500, 2500])}
    write(tmp_path / "mesh_mask.nc", dataset(tmask=(deep, wet.astype("i1"))))
    write_members(
        tmp_path,
        lambda k: dataset(
            **axes, neos=("", 0.0), tn=(deep, wet * (4.0 + 2 * k)), sn=(deep, wet * (33.5 + 0.5 * k))
        ),
    )

    command = (
        "analyse 'mem${member}/restart*.nc' --grid mesh_mask.nc --observations 'argo/*.nc' --radius '300 km'"
    )
    code, out, err = cli(
        *shlex.split(f"{command} --beside _analysis --set observations.error_std=1 --output all.nc")
    )
    assert (code, err) == (0, "") and "members: 3\nconventions: NEMO\nanalysed: tn, sn\n" in out
    assert changed(tmp_path / "mem3" / "restart.nc") == {"tn", "sn"}
    assert not stored("mem3/restart_analysis.nc")["tn"][~wet].any()
    with xr.open_dataset("all.nc", group="observations") as file:
        found = file.to_dataframe().query("variable == 'TEMP' and status == 'used'")
    assert len(found) > 100
    place = (
        -gsw.z_from_p(found["observation_pressure"].values, found["observation_latitude"].values),
        found["observation_longitude"],
        found["observation_latitude"],
    )
    assert_equivalents(found, [in_situ(4 + 2 * k, 33.5 + 0.5 * k, *place) for k in MEMBERS], 1e-4)


def test_inspect_says_what_a_plain_file_lacks(tmp_path, cli):
    path = write(tmp_path / "state.nc", dataset(heat=("level j i", noise(0, (2, 3, 4)).clip(0))))
    code, out, _ = cli("inspect", path)
    assert code == 0 and "conventions: none but CF\nanalysed: heat\n" in out
    assert [line.split()[1] for line in out.splitlines() if line.startswith("missing")] == [
        "positions:",
        "true",
        "a",
    ]


def test_inspect_observations(tmp_path, cli):
    table("sst", lon=[1.0, 2.0], lat=3.0, value=[20.0, 21.0]).drop(columns="error_std").to_csv(
        tmp_path / "o.csv", index=False
    )
    code, out, _ = cli("inspect", tmp_path / "o.csv")
    assert code == 0 and "sst: 2 usable, 20 to 21" in out and "missing: the errors" in out


@pytest.mark.parametrize("conventions", ["nemo:eos90", "memo"])
def test_conventions_that_do_not_exist(conventions, tmp_path, cli):
    code, _, err = cli(
        "inspect", write(tmp_path / "state.nc", dataset(heat=("x", [1.0]))), "--conventions", conventions
    )
    assert code == 2 and ("eos80" if ":" in conventions else "nemo") in err
