"""NEMO's restart and output files: a C grid whose points all share their dimensions, and 0 on land."""

import re

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import (
    CURRENT,
    POTENTIAL,
    PRACTICAL,
    SEA_LEVEL,
    numbered,
    provide_all,
    renamed,
    shifted,
)

_NAMES = {
    "temperature": ("tn", "tb", "thetao", "toce", "votemper", "thetao_con", "toce_con", "bigthetao"),
    "salinity": ("sn", "sb", "so", "soce", "vosaline", "so_abs", "soce_abs"),
    "u": ("un", "ub", "uo", "uoce", "vozocrtx"),
    "v": ("vn", "vb", "vo", "voce", "vomecrty"),
    "ssh": ("sshn", "sshb", "zos", "ssh", "sossheig"),
}
_STAGGERED = {
    "u": r"u[nbo]|uu_[nb]|ub2_b|uoce.*|uos|ssu.*|utau.*|[sv]ozo.*|e3u.*|u_ice",
    "v": r"v[nbo]|vv_[nb]|vb2_b|voce.*|vos|ssv.*|vtau.*|[sv]ome.*|e3v.*|v_ice",
}
_LEVELS = re.compile(r"depth[tuv]|nav_lev|z|olevel")
_SHIFTS = {"t": (0.0, 0.0), "u": (0.0, 0.5), "v": (0.5, 0.0)}


def _at_point(formula: assim.Formula, point: str) -> assim.Formula:
    return formula if point == "t" else shifted(formula, list(formula.sizes)[-1 if point == "u" else -2], 1)


def _on_levels(formula: assim.Formula, dim: str, size: int) -> assim.Formula:
    """Output may hold only the upper ones."""
    return renamed(formula, next(iter(formula.sizes)), dim, size)


class NEMO(assim.Conventions):
    title = "NEMO"
    variants = ("eos80", "teos10")

    def recognises(self, file: xr.Dataset) -> bool:
        has_axes = "time_counter" in file.variables and any(
            str(name).startswith("nav_l") for name in file.variables
        )
        return (
            has_axes or "DOMAIN_size_global" in file.attrs or {"glamt", "gphit", "e1t"} <= {*file.variables}
        )

    def part(self, file: xr.Dataset, name: str) -> dict[str, tuple[int, ...]]:
        if (count := int(file.attrs.get("DOMAIN_number_total", 1))) == 1:
            return {}
        keys = ("position_first", "size_global", "halo_size_start", "halo_size_end")
        first, *others = (np.ravel(file.attrs.get(f"DOMAIN_{key}", [0, 0])).tolist() for key in keys)
        return {dim: (first[k] - 1, *(own[k] for own in others)) for k, dim in enumerate("xy")} | {
            "files": (count,)
        }

    def describe(self, model: assim.Description) -> None:
        model.prognostic = [name for names in _NAMES.values() for name in names] + ["uu_n", "vv_n"]
        model.fixed = model.matching(r"nav_l.*|g(lam|phi|dep).*|e[123].*|.mask.*|ff_.|area.*")
        points = {
            point: {*model.matching(names), *model.matching(dims=[f"depth{point}"])}
            for point, names in _STAGGERED.items()
        }
        points["t"] = {*model.matching()} - points["u"] - points["v"]
        for point, own in points.items():
            names = [
                name
                for name in model.matching()
                if name in own and len(model.sizes(name)) > 1 and name[:4] != "nav_"
            ]
            if f"glam{point}" in model:
                model.place(names, model[f"glam{point}"], model[f"gphi{point}"])
            elif "nav_lon" in model:  # a restart has only those of the T points
                unlisted = [
                    name
                    for name in names
                    if "coordinates" not in {*model.state[name].attrs, *model.state[name].encoding}
                ]
                model.place(unlisted, model["nav_lon"], model["nav_lat"], shift=_SHIFTS[point])
            self._masks_and_levels(model, point, names)
        if not model.first("tmask", "bottom_level"):
            model.hints.append("NEMO's masks are in mesh_mask.nc or domain_cfg.nc, so give one as --grid")
        self._quantities(model)

    def _masks_and_levels(self, model: assim.Description, point: str, names: list[str]) -> None:
        depths = model.get("gdept_0")
        if not depths and "e3w_0" in model:  # the first of which is twice the first depth
            dim = next(iter(model["e3w_0"].sizes))
            depths = model["e3w_0"].running_sum(dim, 1.0) - model["e3w_0"].at(dim, 0) / 2
        if mask := model.first(f"{point}mask"):
            model.mask(
                names,
                model[mask].running_sum(dim := next(iter(model[mask].sizes)), 1.0).at(dim, -1).apply(np.sign),
            )
        elif "bottom_level" in model:
            model.mask(names, _at_point(model["bottom_level"].apply(np.sign), point))
        for dim, size in ((str(dim), size) for dim, size in model.state.sizes.items()):
            if not _LEVELS.fullmatch(dim) or not (
                deep := [name for name in names if dim in model.sizes(name)]
            ):
                continue
            if mask:
                model.mask(deep, _on_levels(model[mask], dim, size))
            elif "bottom_level" in model:
                wet = model["bottom_level"].apply(np.greater_equal, numbered(model, dim))
                wet *= (
                    model["top_level"].apply(np.less_equal, numbered(model, dim))
                    if "top_level" in model
                    else 1.0
                )
                model.mask(
                    deep,
                    shifted(wet, list(model["bottom_level"].sizes)[-1 - (point == "v")], 1)
                    if point != "t"
                    else wet,
                )
            if depths:
                model.add_levels(dim, "depth", _on_levels(_at_point(depths, point), dim, size), names=deep)
            elif "nav_lev" in model and model.array("nav_lev").dims == (dim,):
                model.add_levels(dim, "depth", model.array("nav_lev"), names=deep)

    def _quantities(self, model: assim.Description) -> None:
        temperature, salinity, u, v = (
            model.first(*_NAMES[key]) or key for key in ("temperature", "salinity", "u", "v")
        )
        stated = " ".join(
            f"{name} {model.state[name].attrs.get('standard_name', '')}"
            for name in (temperature, salinity)
            if name in model
        )
        known = (
            model.variant
            or "neos" in model
            or re.search("_con|_abs|big|conservative|potential|practical", stated)
        )
        teos = (
            model.variant == "teos10"
            if model.variant
            else bool(re.search("_con|_abs|big|conservative", stated))
        )
        teos |= not model.variant and "neos" in model and model.array("neos").values.flat[0] == -1
        caveat = (
            ""
            if known
            else (
                "NEMO's files do not tell its equation of state, so they are taken for potential "
                "temperature and "
                "practical salinity; give --conventions nemo:eos80 if that is so, and else nemo:teos10"
            )
        )
        model.provide(
            "sea_water_conservative_temperature" if teos else POTENTIAL, temperature, "degC", caveat=caveat
        )
        model.provide(
            "sea_water_absolute_salinity" if teos else PRACTICAL,
            salinity,
            "g kg-1" if teos else "psu",
            caveat=caveat,
        )
        for name in (temperature, salinity) if model.variant else ():  # output may be mislabelled
            if name in model:
                model.array(name).attrs.pop("standard_name", None)
        provide_all(model, {SEA_LEVEL: ("m", *_NAMES["ssh"])})
        model.provide_vector(
            CURRENT, u if u in model else v.replace("v", "u", 1), v if v in model else u.replace("u", "v", 1)
        )
