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
    TEOS10,
    held,
    provide_all,
    require_size,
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
_SURFACE = {
    SEA_LEVEL: ("m", *_NAMES["ssh"]),
    "sea_surface_temperature": ("degC", "tos", "sosstsst"),
    "sea_surface_salinity": ("psu", "sos", "sosaline"),
}
_LEVELS = re.compile(r"depth[tuv]|nav_lev|z|olevel")
_SHIFTS = {"t": (0.0, 0.0), "u": (0.0, 0.5), "v": (0.5, 0.0)}
_UNTOLD = (
    "NEMO's files do not tell its equation of state, so they are taken for potential temperature and "
    "practical salinity; give --conventions nemo:eos80 if that is so, and else nemo:teos10"
)


def _at_point(formula: assim.Formula, point: str) -> assim.Formula:
    """From the T points. A profile, as old versions' gdept_0 is, holds everywhere."""
    if point == "t" or len(formula.sizes) < 2:
        return formula
    return shifted(formula, list(formula.sizes)[-1 if point == "u" else -2], 1)


def _on_levels(model: assim.Description, formula: assim.Formula, dim: str) -> assim.Formula:
    """From the grid's levels to the members', since output may hold only some."""
    (own, count), size = next(iter(formula.sizes.items())), model.state.sizes[dim]
    levels, fits = np.arange(size), size == count or (size < count and dim.startswith("depth"))
    if dim.startswith("depth") and dim in model and (whole := model.first("gdept_1d", "nav_lev")):
        gaps = np.abs(model.array(dim).values[:, None] - model.array(whole).values.ravel())
        if np.allclose(gaps.min(axis=1), 0, atol=0.1):
            levels = gaps.argmin(axis=1)
        elif whole == "gdept_1d":  # whereas nav_lev may only count
            fits = False
    if not fits:
        raise assim.InputError(f"the grid's {count} levels are not those of the members' {dim!r}")
    return formula.averaged(own, dim, levels[:, None])


def _wet(model: assim.Description, point: str) -> assim.Formula | None:
    """With the levels as its first dimension."""
    if f"{point}mask" in model:
        return model[f"{point}mask"]
    if "tmask" in model:
        return _at_point(model["tmask"], point)
    if "bottom_level" not in model or "e3t_0" not in model:
        return None
    levels = model["e3t_0"].apply(np.ones_like).running_sum(next(iter(model.sizes("e3t_0"))), 1.0)
    wet = levels.apply(np.less_equal, model["bottom_level"]) * levels.apply(
        np.greater_equal, model.get("top_level") or 1
    )
    return _at_point(wet, point)


def _depths(model: assim.Description) -> assim.Formula | None:
    if "gdept_0" in model or "e3w_0" not in model:
        return model.get("gdept_0")
    steps, dim = model["e3w_0"], next(iter(model.sizes("e3w_0")))
    return steps.running_sum(dim, 1.0) - steps.at(dim, 0) / 2  # the first step is twice the first depth


class NEMO(assim.Conventions):
    title = "NEMO"
    variants = ("eos80", "teos10")

    def recognises(self, file: xr.Dataset) -> bool:
        names = {*map(str, file.variables), *map(str, file.dims)}
        has_axes = "time_counter" in names and any(re.match("nav_l|depth[tuvw]$", name) for name in names)
        return has_axes or "DOMAIN_size_global" in file.attrs or {"glamt", "gphit", "e1t"} <= names

    def part(self, file: xr.Dataset, name: str) -> dict[str, tuple[int, ...]]:
        if (count := int(file.attrs.get("DOMAIN_number_total", 1))) == 1:
            return {}
        keys = ("position_first", "size_global", "halo_size_start", "halo_size_end")
        first, *others = (np.ravel(file.attrs.get(f"DOMAIN_{key}", [0, 0])).tolist() for key in keys)
        parts = {dim: (first[k] - 1, *(own[k] for own in others)) for k, dim in enumerate("xy")}
        return parts | {"files": (count,)}

    def describe(self, model: assim.Description) -> None:
        model.prognostic = [name for names in _NAMES.values() for name in names] + ["uu_n", "vv_n"]
        model.prognostic += model.matching("(fs)?e3t_[bn]")  # which must add up to the sea level still
        model.fixed = model.matching(r"nav_l.*|g(lam|phi|dep).*|e[123](?!t_[bn]).*|.mask.*|ff_.|area.*")
        # Cell bounds have the corners as their last dimension.
        left = [name for name in model.matching("(?!nav_|bounds_).*") if len(model.sizes(name)) > 1]
        if grid := model.first("glamt", "tmask", "bottom_level"):
            require_size(model, model.array(grid).shape, [name for name in left if name in model.prognostic])
        for point in "uvt":
            own = model.matching(_STAGGERED.get(point, ".*")) + model.matching(dims=[f"depth{point}"])
            names, left = [name for name in left if name in own], [name for name in left if name not in own]
            self._place(model, point, names)
            self._masks_and_levels(model, point, names)
        if not model.masks:
            model.hints.append("NEMO's masks are in mesh_mask.nc or domain_cfg.nc, so give one as --grid")
        self._tracers(model)
        provide_all(model, _SURFACE)
        for u, v in zip(_NAMES["u"], _NAMES["v"], strict=True):
            model.provide_vector(CURRENT, u, v)

    def _place(self, model: assim.Description, point: str, names: list[str]) -> None:
        if f"glam{point}" in model:
            model.place(names, model[f"glam{point}"], model[f"gphi{point}"])
        # Output names each variable's own positions. A restart has only those of the T points.
        names = [
            name
            for name in names
            if "coordinates" not in model.array(name).attrs | model.array(name).encoding
        ]
        for east, north in (("glamt", "gphit"), ("nav_lon", "nav_lat")):
            if east in model and north in model:
                is_own = (
                    east == "nav_lon"
                    and f"depth{point}" in model.state.dims
                    and "deptht" not in model.state.dims
                )
                model.place(names, model[east], model[north], shift=_SHIFTS["t" if is_own else point])

    def _masks_and_levels(self, model: assim.Description, point: str, names: list[str]) -> None:
        wet, depths = _wet(model, point), _depths(model)
        if wet:
            own = next(iter(wet.sizes))
            model.mask(
                names, wet.running_sum(own, 1.0).at(own, -1).apply(np.sign) if len(wet.sizes) > 2 else wet
            )
        for dim in filter(_LEVELS.fullmatch, map(str, model.state.dims)):
            if not (deep := [name for name in names if dim in model.array(name).dims]):
                continue
            if wet and len(wet.sizes) > 2:
                model.mask(deep, _on_levels(model, wet, dim))
            if depths:
                model.add_levels(dim, "depth", _on_levels(model, _at_point(depths, point), dim), names=deep)
            elif "nav_lev" in model and model.array("nav_lev").dims == (dim,):
                model.add_levels(dim, "depth", model.array("nav_lev"), names=deep)

    def _tracers(self, model: assim.Description) -> None:
        names = [held(model, *_NAMES[key]) for key in ("temperature", "salinity")]
        labels = " ".join(f"{name} {model.array(name).attrs.get('standard_name')}" for name in names if name)
        if model.variant:  # which goes before the labels, since users write those themselves
            is_teos10 = model.variant == "teos10"
        elif "neos" in model:
            is_teos10 = model.array("neos").values.flat[0] == -1
        else:
            is_teos10 = bool(re.search("_con|_abs|big", labels))
        is_told = is_teos10 or model.variant or "neos" in model or re.search("potential|practical", labels)
        for name, older in zip(names, ((POTENTIAL, "degC"), (PRACTICAL, "psu")), strict=True):
            standard, units = TEOS10[older[0]] if is_teos10 else older
            model.provide(standard, name, units, caveat="" if is_told else _UNTOLD)
