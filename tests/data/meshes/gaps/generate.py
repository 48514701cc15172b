"""Write the files of this folder with Gmsh: the surfaces [0, 1] × [0, 1] and [1, 3] × [0, 1]."""

from pathlib import Path

import gmsh

HERE = Path(__file__).parent


def write(name, groups, parts=0, compound=False, **options):
    gmsh.initialize()
    for option, value in {"MeshSizeMin": 1, "MeshSizeMax": 1, **options}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    model = gmsh.model
    model.occ.addRectangle(0, 0, 0, 1, 1)
    model.occ.addRectangle(1, 0, 0, 2, 1)
    model.occ.removeAllDuplicates()
    model.occ.synchronize()
    for tag in groups:
        model.addPhysicalGroup(2, [tag], tag)
    if compound:
        model.mesh.setCompound(2, [1, 2])
    model.mesh.generate(2)
    if parts:
        model.mesh.partition(parts)
    gmsh.write(str(HERE / f"{name}.msh"))
    gmsh.finalize()
    (HERE / f"{name}_2.msh").unlink(missing_ok=True)


if __name__ == "__main__":
    write("ungrouped", [1])
    write("ungrouped-partitioned", [1], 3)
    write("split-41", [1, 2], 2, PartitionSplitMeshFiles=1, PartitionCreateGhostCells=1)
    write("split-22", [1, 2], 2, PartitionSplitMeshFiles=1, MshFileVersion=2.2)
    write("compound", [1, 2], compound=True)
    write("ghosts-partitioned", [1, 2], 3, PartitionCreateGhostCells=1)
