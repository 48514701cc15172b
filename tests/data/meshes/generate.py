"""Write the files of this folder with Gmsh: the unit square or cube under the map y → y (1 + x (1 − x))."""

from pathlib import Path

import gmsh


def write(
    name, dim, order, recombined=(), incomplete=False, version=4.1, binary=False, parametric=False, parts=0
):
    gmsh.initialize()
    options = {"SecondOrderIncomplete": incomplete, "MshFileVersion": version, "Binary": binary}
    for option, value in {**options, "SaveParametric": parametric}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    model, mesh = gmsh.model, gmsh.model.mesh
    for x in (0, 0.5):
        model.occ.addBox(x, 0, 0, 0.5, 1, 1) if dim == 3 else model.occ.addRectangle(x, 0, 0, 0.5, 1)
    model.occ.removeAllDuplicates()
    model.occ.synchronize()
    for _, tag in model.getEntities(1):
        mesh.setTransfiniteCurve(tag, 2)
    for index, (_, tag) in enumerate(model.getEntities(2)):
        mesh.setTransfiniteSurface(tag)
        if index in recombined:
            mesh.setRecombine(2, tag)
    for _, tag in model.getEntities(3) if recombined else ():
        mesh.setTransfiniteVolume(tag)
    body = model.getEntities(dim)
    model.addPhysicalGroup(dim, [tag for _, tag in body], name="body")
    model.addPhysicalGroup(dim - 1, [tag for _, tag in model.getBoundary(body, oriented=False)], name="skin")
    mesh.generate(dim)
    mesh.setOrder(order)
    for tag in mesh.getNodes()[0]:
        (x, y, z), parameters, *_ = mesh.getNode(tag)
        mesh.setNode(tag, [round(value, 12) for value in (x, y * (1 + x * (1 - x)), z)], parameters)
    if parts:
        mesh.partition(parts)
    gmsh.write(str(Path(__file__).with_name(f"{name}.msh")))
    gmsh.finalize()


if __name__ == "__main__":
    write("hexahedra-20", 3, 2, range(11), incomplete=True, version=2.2)
    write("hexahedra-27", 3, 2, range(11), version=2.2, binary=True)
    write("hexahedra-64", 3, 3, range(11))
    write("tetrahedra-10", 3, 2, binary=True)
    write("tetrahedra-20-partitioned", 3, 3, parts=2)
    write("mixed-8", 2, 2, [0], incomplete=True)
    write("mixed-16-parametric", 2, 3, [0], parametric=True)
