"""MOM6's restart and output files: a C grid with nominal axes, and layers whose thickness is state."""

import warnings

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import (
    ABSOLUTE,
    CONSERVATIVE,
    CURRENT,
    POTENTIAL,
    PRACTICAL,
    SEA_LEVEL,
    TEOS10,
    add_layers,
    evolving,
    provide_all,
    require_size,
)

_DENSITY = 1035.0  # kg m-3, for a model that is not Boussinesq and holds its layers' mass
_THINNEST, _SHALLOWEST = 1e-10, 0.1  # metres: the model's Angstrom, and more than a column of vanished layers
_QUANTITIES = {
    POTENTIAL: ("degC", "Temp", "temp", "thetao"),
    PRACTICAL: ("psu", "Salt", "salt", "so"),
    SEA_LEVEL: ("m", "sfc", "ave_ssh", "SSH", "ssh", "zos"),
}
_LABELLED = {CONSERVATIVE: ("degC", "contemp", "bigthetao"), ABSOLUTE: ("g kg-1", "abssalt")}
_SIDES = {"lonh": "lonq", "xh": "xq", "lath": "latq", "yh": "yq"}
_SHIFTS = {"_u": (0.0, 0.5), "_v": (0.5, 0.0), "": (0.0, 0.0)}
_NOMINAL = (
    "MOM6's axes are only nominal where its grid is tripolar, north of about 65°N; give "
    "ocean_geometry.nc, ocean_static.nc or ocean_hgrid.nc as --grid"
)


class MOM6(assim.Conventions):
    title = "MOM6"
    variants = ("teos10",)

    def recognises(self, file: xr.Dataset) -> bool:
        dims = {*file.dims}
        if "lath" in dims and dims & {"lonh", "lonq"}:
            return True
        # Models of the air have xh and yh too.
        axes = [file.variables[dim].attrs for dim in dims & {"xh", "yh"} if dim in file.variables]
        is_marked = dims & {"xq", "yq", "zl", "z_l"} or any(
            "nominal" in str(own.get("long_name")) for own in axes
        )
        return bool(dims & {"xh", "yh"} and (is_marked or "geolon" in file.variables))

    def part(self, file: xr.Dataset, name: str) -> dict[str, tuple[int, ...]]:
        parts: dict[str, tuple[int, ...]] = {}
        for dim, axis in file.variables.items():
            if "domain_decomposition" in axis.attrs:
                first, last, own, _ = np.ravel(axis.attrs["domain_decomposition"]).tolist()
                parts[str(dim)] = own - first, last - first + 1
        if parts and "NumFilesInSet" in file.attrs:
            parts["files"] = (int(file.attrs["NumFilesInSet"]),)
        return parts

    def describe(self, model: assim.Description) -> None:
        quantities = dict(_QUANTITIES)
        if model.variant:  # a restart calls its temperature potential whatever it is
            quantities |= {new: (units, *quantities.pop(old)[1:]) for old, (new, units) in TEOS10.items()}
        model.prognostic = provide_all(model, _LABELLED) + provide_all(model, quantities)
        model.prognostic += model.matching("[uv]o?|h|thkcello")
        model.fixed = model.matching(r"geol.*|wet.*|D|depth_ocean|deptho|areacello.*|(sin|cos)_rot|Coriolis")
        model.provide_vector(CURRENT, "u", "v")
        model.provide_vector(CURRENT, "uo", "vo")
        for centres, sides in _SIDES.items():
            if {centres, sides} <= {*model.state.dims}:  # without symmetric memory, they are the far sides
                model.stagger(centres, sides, 0.5)
        self._place(model)
        has_water = self._layers(model)
        if wet := model.get("wet") or has_water:
            model.mask(evolving(model), wet)

    def _layers(self, model: assim.Description) -> assim.Formula | None:
        """Gives which columns hold water."""
        dim = next((dim for dim in ("Layer", "zl") if model.matching(dims=[dim])), "")
        if not dim:
            return None
        if not (thickness := model.matching("h|thkcello", [dim])):
            model.add_levels(dim, "depth", None)
            model.hints.append(
                "MOM6's depths need the layers' thickness, h or thkcello, in the members' files"
            )
            return None
        name = thickness[0]
        scale = _DENSITY if "kg" in str(model.array(name).attrs.get("units")) else 1.0
        model.least = {name: _THINNEST * scale}
        floor = add_layers(model, dim, model[name] if scale == 1 else model[name] / scale)
        return floor.apply(np.greater, _SHALLOWEST)

    def _place(self, model: assim.Description) -> None:
        def on(*dims: tuple[str, str]) -> list[str]:
            return [name for own in dims for name in model.matching(dims=own)]

        points = {
            "_u": on(("lath", "lonq"), ("yh", "xq")),
            "_v": on(("latq", "lonh"), ("yq", "xh")),
            "": on(("lath", "lonh"), ("yh", "xh")),
        }
        if "nxp" in model.state.dims and "x" in model:  # the supergrid, at twice the resolution
            east, north = model.array("x"), model.array("y")
            require_size(model, (east.shape[0] // 2, east.shape[1] // 2), points[""])
            for point, names in filter(lambda own: own[1], points.items()):
                sizes = zip(east.shape, model.array(names[0]).shape[-2:], _SHIFTS[point], strict=True)
                cuts = tuple(
                    slice(whole + 1 - 2 * size if side else 1, None, 2) for whole, size, side in sizes
                )
                model.place(names, east[cuts], north[cuts])
        elif "geolon" in model:
            require_size(model, model.array("geolon").shape, points[""])
            for point, names in points.items():
                if f"geolon{point}" in model:
                    model.place(names, model[f"geolon{point}"], model[f"geolat{point}"])
                model.place(names, model["geolon"], model["geolat"], shift=_SHIFTS[point])
        elif (x := model.first("lonh", "xh")) and (y := model.first("lath", "yh")):
            in_degrees = "deg" in str(model.array(y).attrs.get("units"))
            if in_degrees and np.ptp(model.array(x).values) > 300 and model.array(y).values.max() > 70:
                warnings.warn(_NOMINAL, assim.AssimWarning, stacklevel=2)
