"""A mesh's own connectivity: from UGRID's attributes, or from the corners that CF gives each cell."""

import numpy as np
import xarray as xr

from assim.state.conventions.description import Description
from assim.state.formulas import decoded
from assim.state.meanings import classify, named_by


def _positions(model: Description, names: list[str]) -> tuple[list[str], tuple[np.ndarray, np.ndarray], str]:
    """Two variables with the eastward one first, their values in degrees or as they are, and which."""
    meanings = {name: classify(name, model.array(name)) for name in names}
    names = sorted(names, key=lambda name: meanings[name].axis in ("latitude", "y"))
    factor = 180 / np.pi if str(model.array(names[0]).attrs.get("units")).lower().startswith("rad") else 1.0
    east, north = (decoded(name, model.array(name)) * factor for name in names)
    return names, (east, north), "degrees" if meanings[names[0]].kind == "longitude" else "m"


def _corners(table: xr.Variable, along: str) -> np.ndarray:
    """From 0, with −1 for none."""
    values = decoded("the connectivity", table.transpose(along, ...)) - int(table.attrs.get("start_index", 0))
    return np.where(values >= 0, np.nan_to_num(values), -1).astype(np.intp)


def _state_dim(model: Description, dim: str) -> str:
    """A mesh file may have other names for the members' dimensions."""
    own = {own: size for name in model.fields for own, size in model.sizes(name).items()}
    alike = [name for name, size in own.items() if size == model.state.sizes[dim]]
    return alike[0] if dim not in own and len(alike) == 1 else dim


def add_ugrid_meshes(model: Description) -> None:
    for name, topology in list(model.state.variables.items()):
        attrs = topology.attrs
        nodes, table = str(attrs.get("node_coordinates", "")).split(), attrs.get("face_node_connectivity")
        if (
            attrs.get("cf_role") != "mesh_topology"
            or len(nodes) != 2
            or not all(own in model for own in (*nodes, table))
        ):
            continue
        model.used.add(str(name))
        nodes, positions, units = _positions(model, nodes)
        connectivity = model.array(str(table))
        face_dim = str(attrs.get("face_dimension", ""))
        face_dim = face_dim if face_dim in connectivity.dims else str(connectivity.dims[0])
        node_dim, edge_dim = _state_dim(model, str(model.array(nodes[0]).dims[0])), ""
        for part in ("node", "face", "edge"):
            if len(names := str(attrs.get(f"{part}_coordinates", "")).split()) == 2 and all(
                own in model for own in names
            ):
                names, values, own_units = _positions(model, names)
                dim = _state_dim(model, str(model.array(names[0]).dims[0]))
                edge_dim = dim if part == "edge" else edge_dim
                if dim != model.array(names[0]).dims[0]:
                    model.place(
                        model.matching(dims=[dim]),
                        xr.Variable(dim, values[0]),
                        xr.Variable(dim, values[1]),
                        own_units,
                    )
        on_faces = _state_dim(model, face_dim)
        if "face_coordinates" in attrs:  # they are found by name, and need no centroids
            model.placed |= {
                own: _named(model, attrs["face_coordinates"])
                for own in model.matching(dims=[face_dim])
                if own not in model.placed and _named(model, attrs["face_coordinates"])[0]
            }
        model.add_mesh(_corners(connectivity, face_dim), (node_dim,), positions, on_faces, edge_dim, units)
        if edge_dim and (edges := attrs.get("edge_node_connectivity")) in model:
            ends = model.array(str(edges))
            model.stagger(node_dim, edge_dim, _corners(ends, str(max(ends.dims, key=ends.sizes.__getitem__))))


def _named(model: Description, text: str) -> tuple[str, str]:
    names = str(text).split()
    if len(names) != 2 or not all(name in model for name in names):
        return "", ""
    east, north = _positions(model, names)[0]
    return east, north


def add_cell_corners(model: Description) -> None:
    """For cells that are listed along one dimension, each with the bounds of its longitude and latitude."""
    found: dict[str, dict[str, str]] = {}
    for name, variable in model.state.variables.items():
        bounds = " ".join(named_by(variable, "bounds"))
        if (
            variable.ndim == 1
            and bounds in model
            and model.state[bounds].ndim == 2
            and model.state[bounds].shape[1] > 2
        ):
            found.setdefault(str(variable.dims[0]), {})[classify(str(name), variable).kind] = str(name)
    for dim, names in found.items():
        if {"longitude", "latitude"} <= {*names} and (own := _state_dim(model, dim),) not in model.meshes:
            centres = [model.array(names[kind]) for kind in ("longitude", "latitude")]
            factor = 180 / np.pi if str(centres[0].attrs.get("units")).lower().startswith("rad") else 1.0
            corners = [model.array(named_by(centre, "bounds")[0]) for centre in centres]
            east, north = (decoded("the cells' bounds", corner) * factor for corner in corners)
            known = ~np.isnan(east + north)
            places = np.round(east[known] % 360, 4) % 360 + 1j * np.round(north[known], 4)
            _, firsts, numbers = np.unique(places, return_index=True, return_inverse=True)
            faces = np.full(east.shape, -1)
            faces[known] = numbers
            model.add_mesh(faces, (), (east[known][firsts], north[known][firsts]), own)
