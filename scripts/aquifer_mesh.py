"""Write subdiffx/examples/aquifer.msh. Needs `pip install gmsh`.

A vertical section of sand, in metres, with two lenses of clay and a channel of gravel.
"""

from pathlib import Path

import gmsh

TARGET = Path(__file__).parents[1] / "subdiffx" / "examples" / "aquifer.msh"
LENGTH, DEPTH = 60, 24
LANDFILL, RIVER = (8, 20), (46, 56)  # from x to x on the ground
RIVER_DEPTH = 2.5
# The centre, the two half-axes and the tilt in radians.
LENSES = {"clay": [(15, -7, 10, 2, 0.06), (38, -9, 8, 1.8, -0.15)], "gravel": [(32, -17, 22, 2.4, 0.05)]}
FINE, COARSE = 0.5, 1.5  # the length of an edge at the lenses, the landfill and the river, and far from them

model, occ = gmsh.model, gmsh.model.occ


def ellipse(x: float, y: float, a: float, b: float, tilt: float = 0) -> tuple[int, int]:
    surface = (2, occ.addDisk(x, y, 0, a, b))
    occ.rotate([surface], x, y, 0, 0, 0, 1, tilt)
    return surface


def curves_near_ground(left: float, right: float, depth: float = 0) -> list[int]:
    found = model.getEntitiesInBoundingBox(left - 0.1, -depth - 0.1, -1, right + 0.1, 0.1, 1, dim=1)
    return [tag for _, tag in found]


def add_regions() -> None:
    bed = ellipse(sum(RIVER) / 2, 0, (RIVER[1] - RIVER[0]) / 2, RIVER_DEPTH)
    ground, _ = occ.cut([(2, occ.addRectangle(0, -DEPTH, 0, LENGTH, DEPTH))], [bed])
    lenses = {name: [ellipse(*lens) for lens in group] for name, group in LENSES.items()}
    inside = [surface for group in lenses.values() for surface in group]
    occ.fragment(ground, inside + [(0, occ.addPoint(x, 0, 0)) for x in LANDFILL])
    occ.synchronize()
    sand = [surface for surface in model.getEntities(2) if surface not in inside]
    for name, surfaces in {"sand": sand, **lenses}.items():
        model.addPhysicalGroup(2, [tag for _, tag in surfaces], name=name)


def refine_near(curves: list[int]) -> None:
    field = model.mesh.field
    distance, size = field.add("Distance"), field.add("Threshold")
    field.setNumbers(distance, "CurvesList", curves)
    settings = {"InField": distance, "SizeMin": FINE, "SizeMax": COARSE, "DistMin": 0, "DistMax": 3}
    for name, value in settings.items():
        field.setNumber(size, name, value)
    field.setNumber(distance, "Sampling", 200)
    field.setAsBackgroundMesh(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)


def main() -> None:
    gmsh.initialize()
    add_regions()
    boundaries = {"landfill": curves_near_ground(*LANDFILL), "river": curves_near_ground(*RIVER, RIVER_DEPTH)}
    for name, curves in boundaries.items():
        model.addPhysicalGroup(1, curves, name=name)
    clay = model.getBoundary(model.getEntitiesForPhysicalName("clay"), oriented=False)
    refine_near([*boundaries["landfill"], *boundaries["river"], *(tag for _, tag in clay)])
    model.mesh.generate(2)
    tags, coordinates, _ = model.mesh.getNodes()
    for tag, node in zip(tags, zip(*[iter(coordinates)] * 3, strict=True), strict=True):
        model.mesh.setNode(tag, [round(value, 3) for value in node], [])  # millimetres keep the file small
    gmsh.write(str(TARGET))
    gmsh.finalize()


if __name__ == "__main__":
    main()
