"""A mesh of triangles, with a bay that a triangulation of its points would span."""

from model_files import notched_mesh

X, Y, FACES = notched_mesh()
LON, LAT = 10 + X / 10, 50 + Y / 10
LONC, LATC = LON[FACES].mean(axis=1), LAT[FACES].mean(axis=1)
BAY, COUNT = {"lon": 10.21, "lat": 50.35}, len(FACES)
POTENTIAL = "sea_water_potential_temperature"


def node(k):
    return {"lon": LON[k], "lat": LAT[k]}


def face(k):
    return {"lon": LONC[k], "lat": LATC[k]}


def adding(*names):
    def change(file, member):
        for name in {*names} & {*file.variables}:
            file[name][:] += member * (file[name][:] != 0)

    return change
