"""What Gmsh's options for saving have left out of a file that is otherwise sound."""

from collections.abc import Mapping, Sequence

from subdiffx.meshes.cells import DIMENSION
from subdiffx.meshes.readers.contents import Unreadable
from subdiffx.meshes.readers.msh_sections import Elements, Entities
from subdiffx.runtime.errors import shown

_PARTS = ("points", "curves", "surfaces", "volumes")
_COMPOUND = 100_000  # what Gmsh adds to the number of a compound's first member
_ONE_FILE = "Save the mesh as one file, with Mesh.PartitionSplitMeshFiles = 0."


def gaps(
    elements: Sequence[Elements], entities: Entities, partitions: int, names: Mapping[tuple[int, int], str]
) -> list[str]:
    """A note for each omission. One file of a mesh that was saved in several is refused."""
    elements = [block for block in elements if len(block.nodes)]
    tdim = max(DIMENSION[block.shape] for block in elements)
    cells = [block for block in elements if DIMENSION[block.shape] == tdim]
    notes = _missing_cells(cells, tdim, entities, partitions) if tdim else []
    if (highest := max((dim for dim, _ in entities), default=0)) > tdim:
        notes.append(
            f"The file has {_PARTS[highest]} but no cells in them, so the mesh has dimension {tdim}; "
            f"to save their cells, put the {_PARTS[highest]} in a physical group."
        )
    filled = {(DIMENSION[block.shape], number) for block in elements for number in block.physical}
    if empty := [name for key, name in names.items() if key not in filled and key[0] >= tdim - 1]:
        notes.append(f"Groups without elements in the file are left out: {shown(empty, 200)}.")
    return notes


def _missing_cells(cells: Sequence[Elements], tdim: int, entities: Entities, partitions: int) -> list[str]:
    """Gmsh saves only the entities that are in physical groups, if there are any, but lists them all."""
    parts = {tag: entity for (dim, tag), entity in entities.items() if dim == tdim}
    pieces = {tag: entity for tag, entity in parts.items() if entity.partitions} or parts
    saved = {block.entity for block in cells}
    filled = [entity for tag, entity in pieces.items() if tag in saved]
    # A copy of a filled entity, and the one that Gmsh adds to mesh a compound, cover nothing new.
    copies, compounds = {e.outline for e in filled}, {e.origin + _COMPOUND for e in filled}
    empty = [e for e in pieces.values() if e.outline not in copies and e.origin not in compounds]
    ungrouped = any(entity.groups for entity in entities.values()) and not any(e.groups for e in empty)

    held = {number for block in cells for number in block.partitions}
    if len(held) == 1 < partitions and not (empty and ungrouped):
        raise Unreadable(f"it holds only partition {min(held)} of {partitions}. {_ONE_FILE}")
    if len(held) == 1 and not partitions:  # format 2.2 does not say how many there are
        return [f"All cells are in partition {min(held)}, so the file may hold only a part. {_ONE_FILE}"]
    if not empty or not filled:
        return []
    remedy = "put each in a physical group" if ungrouped else "mesh them"
    return [
        f"The file has no cells in the {_PARTS[tdim]} {shown(sorted({e.origin for e in empty}), 200)}, "
        f"so they are not part of the domain. If they should be, {remedy} and save the mesh again."
    ]
