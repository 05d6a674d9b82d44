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
    r"EtaN|EtaH|dEtaHdt|Phi_rLow|dPhiNH|si(?!TICES)\w*(?<!n)"
)  # a pickup's fields without levels
_QUANTITIES = {
    POTENTIAL: ("degC", "Theta", "THETA"),
    PRACTICAL: ("psu", "Salt", "SALT"),
    SEA_LEVEL: ("m", "EtaN", "ETAN"),
}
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
    deep = [name for name in names if not _FLAT.fullmatch(name)] if records > len(names) else []
    levels, spare = divmod(records - len(names) + len(deep), len(deep) or 1)
    if spare or (deep and len(shape) > 2) or (not deep and levels):
        raise ValueError(f"its {records} records do not divide among {', '.join(names)}")
    tile = [first[-2] - 1, whole[-2], first[-1] - 1, whole[-1]] if shape != whole.tolist() else []
    fields, offset = {}, 0
    for name in names:
        own = [levels] * (name in deep) + shape
        sizes = {dim: size for dim, size in zip("kji"[-len(own) :], own, strict=True) if size > 1 or tile}
        attrs = {_TILE: np.array(tile)} if tile else {}
        fields[name] = {
            "dims": list(sizes),
            "shape": list(sizes.values()),
            "dtype": dtype,
            "offset": offset,
            "attrs": attrs,
        }
        offset += math.prod(own) * dtype.itemsize
    return fields


class MITgcm(assim.Conventions):
    title = "MITgcm"

    def binary_fields(self, path: Path) -> dict[str, dict[str, Any]] | None:
        if path.suffix != ".data":
            return None
        try:
            return _fields(path, _read_meta(path.with_suffix(".meta")))
        except (OSError, KeyError, ValueError, TypeError, IndexError) as error:
            reason = getattr(error, "strerror", None) or (
                f"it lacks {error}" if isinstance(error, KeyError) else error
            )
            raise assim.InputError(
                f"cannot read {path.with_suffix('.meta')}, which tells the form of {path.name}: {reason}"
            ) from None

    def companions(self, path: Path) -> list[Path]:
        return [path.with_suffix(".meta")]

    def part(self, file: xr.Dataset, name: str) -> dict[str, tuple[int, ...]]:
        tile = next(
            (own.attrs[_TILE].tolist() for own in file.variables.values() if _TILE in own.attrs), None
        )
        return {"j": tuple(tile[:2]), "i": tuple(tile[2:])} if tile else {}

    def describe(self, model: assim.Description) -> None:
        u, v = model.first("Uvel", "UVEL") or "Uvel", model.first("Vvel", "VVEL") or "Vvel"
        model.prognostic = [*provide_all(model, _QUANTITIES), u, v, "EtaH", *model.matching(r"pTr\w\w")]
        if not all(name in model for name in ("XC", "YC", "RC", "hFacC")):
            model.hints.append("give MITgcm's XC, YC, RC and hFacC as the grid, as in --grid 'grid/*.data'")
        if "XC" not in model or "YC" not in model:
            return
        rows, columns = model.array("XC").shape
        units = (
            "degrees"
            if np.abs(model.array("YC").values).max() <= 90 and np.abs(model.array("XC").values).max() <= 720
            else "m"
        )
        # A cubed sphere's faces lie side by side in the file, and a polar cap grid's one above another.
        has_faces = (
            units == "degrees" and "AngleCS" in model and (columns == 6 * rows or rows == 13 * columns)
        )
        if has_faces:
            model.add_mesh(None, ("j", "i"))
        else:
            turn = (model["AngleCS"], model["AngleSN"]) if "AngleCS" in model and "AngleSN" in model else None
            model.provide_vector(CURRENT, u, v, turn=turn)
        sides = {
            "W": model.matching(r"Uvel|UVEL|GuNm\d|siUICE"),
            "S": model.matching(r"Vvel|VVEL|GvNm\d|siVICE"),
        }
        sides["C"] = [name for name in model.matching() if name not in (*sides["W"], *sides["S"])]
        for side, shift in (("W", (0.0, -0.5)), ("S", (-0.5, 0.0)), ("C", (0.0, 0.0))):
            model.place(sides[side], model["XC"], model["YC"], units, (0.0, 0.0) if has_faces else shift)
            if own := model.first(f"hFac{side}", "hFacC"):
                wet = model[own].apply(np.sign)
                wet = wet if own == f"hFac{side}" else shifted(wet, "i" if side == "W" else "j", -1)
                model.mask(sides[side], wet)
                model.mask(sides[side], wet.running_sum("k", 1.0).at("k", -1).apply(np.sign))
        if "RC" in model and model.array("RC").size == model.state.sizes.get("k"):
            model.add_levels("k", "depth", xr.Variable("k", np.abs(model.array("RC").values)))
