"""MOM6's restart and output files: a C grid with nominal axes, and layers whose thickness is state."""

import warnings

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import (
    CURRENT,
    POTENTIAL,
    PRACTICAL,
    SEA_LEVEL,
    add_layers,
    provide_all,
)

_DENSITY = 1035.0  # kg m-3, for a model that is not Boussinesq and holds its layers' mass
_THINNEST, _SHALLOWEST = 1e-10, 0.1  # metres: the model's Angstrom, and more than a column of vanished layers
_QUANTITIES = {
    POTENTIAL: ("degC", "Temp", "temp", "thetao"),
    PRACTICAL: ("psu", "Salt", "salt", "so"),
    SEA_LEVEL: ("m", "sfc", "ave_ssh", "SSH", "ssh", "zos"),
}
_TEOS10 = {
    "sea_water_conservative_temperature": ("degC", "contemp"),
    "sea_water_absolute_salinity": ("g kg-1", "abssalt"),
}


class MOM6(assim.Conventions):
    title = "MOM6"
    variants = ("teos10",)

    def recognises(self, file: xr.Dataset) -> bool:
        return any(
            {*dims} <= {*file.dims}
            for dims in (("lonh", "lath"), ("xh", "yh"), ("lonq", "lath"), ("xq", "yh"))
        )

    def part(self, file: xr.Dataset, name: str) -> dict[str, tuple[int, ...]]:
        axes = {
            str(dim): np.ravel(own.attrs["domain_decomposition"]).tolist()
            for dim, own in file.variables.items()
            if "domain_decomposition" in own.attrs
        }
        parts: dict[str, tuple[int, ...]] = {
            dim: (own[2] - own[0], own[1] - own[0] + 1) for dim, own in axes.items()
        }
        return parts | (
            {"files": (int(file.attrs["NumFilesInSet"]),)} if parts and "NumFilesInSet" in file.attrs else {}
        )

    def describe(self, model: assim.Description) -> None:
        quantities = _TEOS10 | _QUANTITIES
        if model.variant:  # a restart calls its temperature potential whatever it is
            quantities = {
                new: (*_TEOS10[new], *quantities.pop(old)[1:])
                for new, old in zip(_TEOS10, (POTENTIAL, PRACTICAL), strict=True)
            } | {SEA_LEVEL: _QUANTITIES[SEA_LEVEL]}
        u, v, thickness = (
            model.first("u", "uo") or "u",
            model.first("v", "vo") or "v",
            model.first("h", "thkcello"),
        )
        model.prognostic = [*provide_all(model, quantities), u, v, thickness]
        model.fixed = model.matching(r"geol.*|wet.*|D|depth_ocean|deptho|areacello.*|(sin|cos)_rot|Coriolis")
        model.provide_vector(CURRENT, u, v)
        faces = {
            point: [name for dim in dims for name in model.matching(dims=[dim])]
            for point, dims in (("u", ("lonq", "xq")), ("v", ("latq", "yq")))
        }
        for centres, sides in (("lonh", "lonq"), ("lath", "latq"), ("xh", "xq"), ("yh", "yq")):
            if {centres, sides} <= {*model.state.dims}:  # without symmetric memory, they are the far sides
                model.stagger(centres, sides, 0.5)
        self._place(model, faces)

        wet = model.get("wet")
        if thickness and (dim := next((dim for dim in ("Layer", "zl") if dim in model.sizes(thickness)), "")):
            scale = _DENSITY if "kg" in str(model.array(thickness).attrs.get("units")) else 1.0
            floor = add_layers(model, dim, model[thickness] / scale if scale != 1 else model[thickness])
            model.least, wet = {thickness: _THINNEST * scale}, wet or floor.apply(np.greater, _SHALLOWEST)
        elif dim := model.first("Layer", "zl"):
            model.add_levels(dim, "depth", None)
            model.hints.append(
                "MOM6's depths need the layers' thickness, h or thkcello, in the members' files"
            )
        if wet:
            model.mask([name for name in model.matching() if name not in model.fixed], wet)

    def _place(self, model: assim.Description, faces: dict[str, list[str]]) -> None:
        centred = [name for name in model.matching() if name not in (*faces["u"], *faces["v"])]
        for point, names, shift in (
            ("_u", faces["u"], (0.0, 0.5)),
            ("_v", faces["v"], (0.5, 0.0)),
            ("", centred, (0.0, 0.0)),
        ):
            if "nxp" in model.state.dims and "x" in model:  # the supergrid, at twice the resolution
                for name in (name for name in names if len(model.sizes(name)) > 1):
                    sizes = zip(
                        model.array("x").shape, list(model.sizes(name).values())[-2:], shift, strict=True
                    )
                    cuts = tuple(
                        slice(whole + 1 - 2 * size if side else 1, None, 2) for whole, size, side in sizes
                    )
                    alike = [
                        own for own in names if list(model.sizes(own))[-2:] == list(model.sizes(name))[-2:]
                    ]
                    model.place(alike, model.array("x")[cuts], model.array("y")[cuts])
            elif f"geolon{point}" in model:
                model.place(names, model[f"geolon{point}"], model[f"geolat{point}"])
            elif "geolon" in model:
                model.place(names, model["geolon"], model["geolat"], shift=shift)
        east, north = model.first("lonh", "xh"), model.first("lath", "yh")
        if (
            not model.placed
            and east
            and north
            and np.ptp(model.array(east).values) > 350
            and model.array(north).values.max() > 70
        ):
            warnings.warn(
                f"MOM6's {east} and {north} are only nominal where its grid is tripolar, north of "
                "about 65°N; give "
                "ocean_geometry.nc, ocean_static.nc or ocean_hgrid.nc as --grid",
                assim.AssimWarning,
                stacklevel=2,
            )
