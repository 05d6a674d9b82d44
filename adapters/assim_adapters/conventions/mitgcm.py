"""MITgcm's binary pickups and grid files: big-endian numbers, whose form a .meta file tells."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import assim
from assim_adapters.conventions._common import CURRENT, POTENTIAL, PRACTICAL, SEA_LEVEL, provide_all, shifted

_FLAT = re.compile(
    r"Eta[NH]|dEtaHdt|Phi_rLow|dPhiNH|si(?!TICES)\w*(?<!n)"
)  # a pickup's fields without levels
_QUANTITIES = {  # in pickups, diagnostics and dumps of the state
    POTENTIAL: ("degC", "Theta", "THETA", "T"),
    PRACTICAL: ("psu", "Salt", "SALT", "S"),
    SEA_LEVEL: ("m", "EtaN", "ETAN", "Eta"),
}
_CURRENTS = (("Uvel", "Vvel"), ("UVEL", "VVEL"), ("U", "V"))
_SIDES = {"W": r"Uvel|UVEL|U|GuNm\d|siUICE", "S": r"Vvel|VVEL|V|GvNm\d|siVICE", "C": ".*"}
_SHIFTS = {"W": (0.0, -0.5), "S": (-0.5, 0.0), "C": (0.0, 0.0)}
_TILE = "mitgcm_tile"  # the attribute of a field: the start and the whole size along j, and then along i


def _read_meta(path: Path) -> dict[str, list[str]]:
    text = re.sub(r"/\*.*?\*/", "", path.read_text(errors="replace"), flags=re.DOTALL)
    entries = re.findall(r"(\w+)\s*=\s*[\[{](.*?)[\]}]", text, re.DOTALL)
    return {
        key: [word.strip("' ") for word in re.findall(r"'[^']*'|[^\s,]+", words)] for key, words in entries
    }


def _fields(path: Path, meta: dict[str, list[str]]) -> dict[str, dict[str, Any]]:
    whole, first, last = np.array(meta["dimList"], int).reshape(-1, 3)[::-1].T
    dtype, records = np.dtype(meta["dataprec"][0]).newbyteorder(">"), int(meta["nrecords"][0])
    names, shape = meta.get("fldList") or [path.name.partition(".")[0]], (last - first + 1).tolist()
    if (
        dtype.kind != "f"
        or len(whole) not in (2, 3)
        or not ((first >= 1) & (first <= last) & (last <= whole)).all()
    ):
        raise ValueError("its dataprec or its dimList is none that MITgcm writes")
    if len({*names}) < len(names):
        raise ValueError("its fldList names a field twice")
    deep = [name for name in names if not _FLAT.fullmatch(name)] if records > len(names) else []
    levels, spare = divmod(records - len(names) + len(deep), len(deep) or 1)
    if spare or levels < 0 or (deep and len(shape) > 2) or (not deep and levels):
        raise ValueError(f"its {records} records do not divide among {', '.join(names)}")
    tile = [first[-2] - 1, whole[-2], first[-1] - 1, whole[-1]] if shape != whole.tolist() else []
    fields, offset = {}, 0
    for name in names:
        own = [levels] * (name in deep) + shape
        sizes = {dim: size for dim, size in zip("kji"[-len(own) :], own, strict=True) if size > 1 or tile}
        attrs = {_TILE: np.array(tile)} if tile else {}
        form = {"dims": list(sizes), "shape": list(sizes.values())}
        fields[name] = form | {"dtype": dtype, "offset": offset, "attrs": attrs}
        offset += math.prod(own) * dtype.itemsize
    return fields


class MITgcm(assim.Conventions):
    title = "MITgcm"
    variants = ("cartesian",)

    def binary_fields(self, path: Path) -> dict[str, dict[str, Any]] | None:
        if path.suffix != ".data":
            return None
        try:
            return _fields(path, _read_meta(path.with_suffix(".meta")))
        except (OSError, KeyError, ValueError, TypeError, IndexError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else getattr(error, "strerror", error)
            raise assim.InputError(
                f"cannot read {path.with_suffix('.meta')}, which tells the form of {path.name}: {reason}"
            ) from None

    def companions(self, path: Path) -> list[Path]:
        return [path.with_suffix(".meta")]

    def part(self, file: xr.Dataset, name: str) -> dict[str, tuple[int, ...]]:
        tiles = [own.attrs[_TILE].tolist() for own in file.variables.values() if _TILE in own.attrs]
        return {"j": tuple(tiles[0][:2]), "i": tuple(tiles[0][2:])} if tiles else {}

    def describe(self, model: assim.Description) -> None:
        model.prognostic = provide_all(model, _QUANTITIES) + model.matching(r"[UV](vel|VEL)?|EtaH|pTr\w\w")
        if not all(name in model for name in ("XC", "YC", "RC", "hFacC")):
            model.hints.append("give MITgcm's XC, YC, RC and hFacC as the grid, as in --grid 'grid/*.data'")
        if "RC" in model and model.matching(dims=["k"]):
            if (depths := np.abs(model.array("RC").values)).size != model.state.sizes["k"]:
                raise assim.InputError(
                    f"the grid's RC has {depths.size} levels, and the members have {model.state.sizes['k']}"
                )
            model.add_levels("k", "depth", xr.Variable("k", depths))
        left, sides = model.matching(), {}
        for side, pattern in _SIDES.items():
            sides[side] = [name for name in left if re.fullmatch(pattern, name)]
            left = [name for name in left if name not in sides[side]]
            self._mask(model, side, sides[side])
        if "XC" in model and "YC" in model:
            self._place(model, sides)

    def _mask(self, model: assim.Description, side: str, names: list[str]) -> None:
        if own := model.first(f"hFac{side}", "hFacC"):
            wet = model[own].apply(np.sign)
            wet = wet if own == f"hFac{side}" else shifted(wet, "i" if side == "W" else "j", -1)
            model.mask(names, wet)
            if len(wet.sizes) > 2:
                level = next(iter(wet.sizes))
                model.mask(names, wet.running_sum(level, 1.0).at(level, -1).apply(np.sign))

    def _place(self, model: assim.Description, sides: dict[str, list[str]]) -> None:
        east, north = model.array("XC").values, model.array("YC").values
        on_sphere = not model.variant and np.abs(north).max() <= 90 and np.abs(east).max() <= 720
        # A cubed sphere's faces lie side by side in the file, and a polar cap grid's one above another.
        rows, columns = east.shape
        has_faces = (
            on_sphere and np.ptp(east, axis=0).max() > 90 and (columns == 6 * rows or rows == 13 * columns)
        )
        for side, names in sides.items():
            shift = _SHIFTS["C" if has_faces else side]
            model.place(names, model["XC"], model["YC"], "degrees" if on_sphere else "m", shift)
        if has_faces:
            model.add_mesh(None, ("j", "i"))
            model.hints.append("MITgcm's currents are not rotated on a grid of several faces")
            return
        turn = (model["AngleCS"], model["AngleSN"]) if "AngleCS" in model and "AngleSN" in model else None
        for u, v in _CURRENTS:
            model.provide_vector(CURRENT, u, v, turn=turn)
